"""The data arguments that `select`, `fit` and `inspect` share."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from os import PathLike
from typing import Any, TypeAlias

import pandas as pd

from ko_jax.data.names import nearest
from ko_jax.errors import InputError

Names = str | Sequence[str]  # Column names or shell patterns.
Source: TypeAlias = pd.DataFrame | str | PathLike[str]


@dataclass(frozen=True)
class DataSpec:
    """Which columns play which role, and how to read and score them. docs/interface.md describes each field."""

    items: Names | None = None
    outcome: Names | None = None
    predictors: Names | None = None
    exclude: Names | None = None
    item_params: Source | None = None
    item_convention: str | None = None
    item_scaling: float | None = None  # The D of D·a·(θ − b).
    types: Mapping[str, str] | None = None
    scales: Mapping[str, Names] | None = None
    groups: Mapping[str, Names] | None = None
    adjust: Names | None = None
    cluster: str | None = None
    weights: str | None = None
    replicate_weights: Names | None = None
    replicate_method: str | None = None  # "fay", "brr", "jk1" or "jk2".
    jackknife: Sequence[str] | None = None  # The zone and the replicate-code column, as TIMSS ships them.
    missing: Sequence[Any] | Mapping[str, Sequence[Any]] | None = None  # Codes for a gap: everywhere, or by pattern.
    where: Mapping[str, Any] | None = None  # Keep rows whose column has this value, or one of these.
    key: Names | None = None  # Joins several files.
    scoring: str | Mapping[str, Any] | None = None  # "labels", "two-digit", or keys and score maps by pattern.
    omitted: str = "wrong"  # Or "missing"; applies where `scoring` is given.
    not_reached: str = "missing"  # Or "wrong".
    straight_liners: str = "drop"  # Or "keep".
    sheet: str | None = None
    header: int | None = None
    decimal: str | None = None
    encoding: str | None = None


LAYOUT = ("sheet", "header", "decimal", "encoding")  # Passed on to `read`, which checks them.
TYPES = ("continuous", "binary", "ordinal", "nominal")
CHOICES = {
    "replicate_method": ("fay", "brr", "jk1", "jk2"),
    "omitted": ("wrong", "missing"),
    "not_reached": ("missing", "wrong"),
    "straight_liners": ("drop", "keep"),
}


def data_spec(**arguments: Any) -> DataSpec:
    """Check the names and shapes of the data arguments. One that is None takes its default."""
    known = [field.name for field in fields(DataSpec)]
    for argument in arguments:
        if argument not in known:
            raise InputError(f"There is no argument {argument!r}.{nearest(argument, known)}")
    spec = DataSpec(**{name: _checked(name, value) for name, value in arguments.items() if value is not None})
    _refuse_clashes(spec)
    return spec


def _checked(argument: str, value: Any) -> Any:
    if argument in LAYOUT:
        return value
    if argument in CHOICES:
        return _choice(argument, value, CHOICES[argument])
    if argument in ("items", "outcome", "predictors", "exclude", "adjust", "replicate_weights", "key"):
        return _names(argument, value)
    if argument in ("scales", "groups"):
        sets = _mapping(argument, value, "{'anxiety': ['q1', 'q2', 'q3']}")
        return {name: _names(f"{argument}[{name!r}]", members) for name, members in sets.items()}
    if argument == "types":
        types = _mapping(argument, value, "{'books': 'ordinal'}")
        return {name: _choice(f"types[{name!r}]", kind, TYPES) for name, kind in types.items()}
    if argument == "where":
        return _mapping(argument, value, "{'CNT': 'USA'}")
    if argument == "missing":
        if isinstance(value, Mapping):
            return {name: _listed(codes) for name, codes in _mapping(argument, value, "{'q*': [9]}").items()}
        return _listed(value)
    if argument == "jackknife":
        value = _names(argument, value)
    fits, wanted = {
        "cluster": (isinstance(value, str), "the name of one column"),
        "weights": (isinstance(value, str), "the name of one column"),
        "jackknife": (isinstance(value, list) and len(value) == 2, "two column names, such as ('JKZONE', 'JKREP')"),
        "item_params": (isinstance(value, pd.DataFrame | str | PathLike), "a DataFrame or a path"),
        "item_convention": (isinstance(value, str), "the name of a convention"),
        "item_scaling": (isinstance(value, Real) and 0 < float(value) < 1e3, "a positive number, such as 1.7"),
        "scoring": (isinstance(value, str | Mapping), "'labels', 'two-digit', or a dictionary of keys and score maps"),
    }[argument]
    if not fits:
        raise InputError(f"`{argument}` must be {wanted}, not {_shown(value)}.")
    return value


def _refuse_clashes(spec: DataSpec) -> None:
    if spec.items is not None and spec.outcome is not None:
        raise InputError("Give `items` (test questions) or `outcome` (an observed score), not both.")
    if spec.replicate_weights and spec.jackknife:
        raise InputError("Give `replicate_weights` or `jackknife`, not both.")
    for argument, needed in (
        ("replicate_weights", "weights"),
        ("jackknife", "weights"),
        ("item_convention", "item_params"),
        ("item_scaling", "item_params"),
        ("scoring", "items"),
    ):
        if getattr(spec, argument) is not None and getattr(spec, needed) is None:
            raise InputError(f"`{argument}` needs `{needed}`. Give both, or neither.")
    if spec.replicate_method and not spec.replicate_weights and not (spec.jackknife and spec.replicate_method == "jk2"):
        raise InputError("`replicate_method` needs `replicate_weights`. Give both, or neither.")


def _names(argument: str, value: Any) -> Names:
    if isinstance(value, str):
        return value
    if isinstance(value, Iterable) and not isinstance(value, Mapping | pd.DataFrame):
        names = list(value)
        if all(isinstance(name, str | Integral) for name in names):  # A frame made from an array has numbered columns.
            # A set's order changes from run to run, and the answer must not.
            return sorted(map(str, names)) if isinstance(value, set | frozenset) else list(map(str, names))
    raise InputError(f"`{argument}` must be a column name, a pattern or a list of them, not {_shown(value)}.")


def _mapping(argument: str, value: Any, example: str) -> dict[str, Any]:
    if isinstance(value, Mapping | pd.Series):
        entries = dict(value.items())
        if all(isinstance(name, str) and name for name in entries):
            return entries
    raise InputError(f"`{argument}` must be a dictionary by name, such as {example}, not {_shown(value)}.")


def _choice(argument: str, value: Any, choices: Sequence[str]) -> str:
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    listed = ", ".join(map(repr, choices))
    raise InputError(f"`{argument}` must be one of {listed}, not {_shown(value)}.{nearest(str(value), choices)}")


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 and "\n" not in text else f"a {type(value).__name__} of this kind"
