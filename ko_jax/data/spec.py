"""The data arguments that `select`, `fit` and `inspect` share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

import pandas as pd

Names = str | Sequence[str]  # Column names or shell patterns.
Source = pd.DataFrame | str | PathLike[str]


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
