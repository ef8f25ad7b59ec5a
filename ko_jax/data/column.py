"""A column of any dtype as codes into its distinct values, which makes every later check cheap."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

SAMPLE_ROWS = 4000  # Enough for a screen by correlation.


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    codes: np.ndarray  # (N,) Positions in `distinct`; −1 is a gap.
    distinct: np.ndarray  # The values that occur: ascending numbers, or words.
    storage: str  # "number", "ordered" or "unordered" (a Categorical of numbers), "text", or "unusable".
    label: str = ""
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    measure: str = ""  # The level of measurement that the file states.

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.codes + 1, minlength=self.size + 1)[1:]

    @cached_property
    def observed(self) -> int:
        return int(self.counts.sum())

    @cached_property
    def whole(self) -> bool:
        return self.numeric and bool((self.distinct == np.round(self.distinct)).all())

    @property
    def size(self) -> int:
        return len(self.distinct)

    @property
    def numeric(self) -> bool:
        return self.storage not in ("text", "unusable")

    @property
    def seen(self) -> np.ndarray:
        return self.codes >= 0

    def values(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return a numeric column's values, with NaN for a gap."""
        return lookup(self.distinct, self.codes[rows])

    def level_names(self) -> list[str]:
        if not self.numeric:
            return list(self.distinct)
        return [str(self.value_labels.get(value, number_text(value))) for value in self.distinct.tolist()]

    def take(self, rows: np.ndarray) -> "Column":
        taken = replace(self, codes=self.codes[rows])
        occurs = taken.counts > 0
        if occurs.all():
            return taken
        return replace(self, codes=recode(taken.codes, np.cumsum(occurs) - 1), distinct=self.distinct[occurs])


def lookup(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return table[codes] as floats, with NaN for the code −1."""
    return np.concatenate([table, [np.nan]])[codes]


def recode(codes: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return new[codes] in a small integer type. Gaps stay gaps."""
    return np.concatenate([new, [-1]]).astype(np.int8 if len(new) < 127 else np.int32)[codes]


def number_text(value: float) -> str:
    return f"{value + 0.0:.12g}"


def sample_rows(rows: int) -> np.ndarray | slice:
    """Pick rows for a quick screen: the same ones each time, and out of step with any rotation of forms."""
    if rows <= SAMPLE_ROWS:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(rows, SAMPLE_ROWS, replace=False))


def to_column(name: str, series: pd.Series, metadata: Mapping[str, Any], *, as_names: bool = False) -> Column:
    """Encode a Series. Text that is all numbers is read as numbers, unless it is `as_names`, where 07 is not 7."""
    value_labels = metadata.get("value_labels", {}).get(name, {})
    label, measure = (str(metadata.get(key, {}).get(name) or "") for key in ("labels", "measures"))
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "iuf" and not as_names:
        return Column(name, *_number_codes(series.to_numpy()), "number", label, value_labels, measure)
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        values, storage = _parse(dtype.categories.to_numpy(dtype=object), as_names)
        if dtype.ordered:
            if storage != "number" or not (np.diff(values) > 0).all():
                value_labels = dict(enumerate(map(str, dtype.categories)))
                values = np.arange(len(values), dtype=float)
            storage = "ordered"
        elif storage == "number":
            storage = "unordered"
    else:
        try:
            codes, found = pd.factorize(series)
            values, storage = _parse(np.asarray(found, dtype=object), as_names)
        except (TypeError, NotImplementedError):  # Cells that hold lists cannot be hashed.
            codes, found = pd.factorize(series.map(str, na_action="ignore"))
            values, storage = np.asarray(found, dtype=object), "unusable"
        if storage == "number" and len(found) and isinstance(found[0], bool | np.bool_):
            value_labels = {0: "False", 1: "True"}
    distinct, position = np.unique(values, return_inverse=True)
    column = Column(name, recode(codes, position), distinct, storage, label, value_labels, measure)
    return column if column.counts.all() else column.take(np.arange(len(series)))


def _number_codes(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    seen = np.flatnonzero(cells == cells)
    values = cells[seen].astype(float, copy=False)
    distinct = np.unique(values)
    few = len(distinct) < 127
    codes = np.full(len(cells), -1, dtype=np.int8 if few else np.int32)
    if few:
        codes[seen] = distinct.searchsorted(values)
    else:  # Sorting beats a search that jumps through a long table.
        codes[seen] = np.unique(values, return_inverse=True)[1]
    return codes, distinct


def _parse(found: np.ndarray, as_names: bool) -> tuple[np.ndarray, str]:
    """Return the distinct cells as numbers if all are, else as words, with their storage."""
    words = np.array([str(cell).strip() for cell in found], dtype=object)
    if as_names:
        return words, "text"
    if not all(isinstance(cell, str | Number | np.bool_) and not isinstance(cell, complex) for cell in found):
        return words, "unusable"
    numbers = np.array([as_number(cell) for cell in found], dtype=float)
    return (words, "text") if np.isnan(numbers).any() else (numbers, "number")


def as_number(cell: Any) -> float:
    """Return a cell as a number, or NaN if it is a word."""
    if isinstance(cell, str) and ("_" in cell or not any(map(str.isdigit, cell))):  # float() takes "1_0" and "inf".
        return np.nan
    try:
        return float(cell)
    except (ValueError, OverflowError):
        return np.nan
