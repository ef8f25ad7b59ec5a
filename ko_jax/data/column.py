"""A column of any dtype as codes into its distinct values, which makes every later check cheap."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ko_jax.data.codes import Code, as_code
from ko_jax.data.files.metadata import labels_by_code

SAMPLE_ROWS = 4000  # Enough for a screen by correlation.
MOST_ORDINAL_LEVELS = 11  # A rating from 0 to 10.


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    codes: np.ndarray  # (N,) Positions in `distinct`; −1 is a gap.
    distinct: np.ndarray  # The values that occur: ascending numbers, or words.
    storage: str  # "number", "ordered" or "unordered" (a Categorical of numbers), "text", or "unusable".
    label: str = ""
    value_labels: Mapping[Code, str] = field(default_factory=dict)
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
    def many_valued(self) -> bool:
        return self.size > MOST_ORDINAL_LEVELS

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
        plain = (f"{value + 0.0:.12g}" if self.numeric else value for value in self.distinct.tolist())
        return [self.value_labels.get(as_code(name), name) if self.value_labels else name for name in plain]

    def take(self, rows: np.ndarray) -> "Column":
        return replace(self, codes=self.codes[rows]).keeping()

    def keeping(self, kept: np.ndarray | bool = True) -> "Column":
        """Return the column with only those distinct values that occur and are `kept`. The others become gaps."""
        if (kept := kept & (self.counts > 0)).all():
            return self
        codes = recode(self.codes, np.where(kept, np.cumsum(kept) - 1, -1))
        return replace(self, codes=codes, distinct=self.distinct[kept])


def lookup(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return table[codes] as floats, with NaN for the code −1."""
    return np.concatenate([table, [np.nan]])[codes]


def recode(codes: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Return new[codes] in a small integer type. Gaps stay gaps."""
    size = max(len(new), new.max(initial=0) + 1)
    return np.concatenate([new, [-1]]).astype(np.int8 if size < 127 else np.int32)[codes]


def crossed(*codes: np.ndarray) -> np.ndarray:
    """Number the combinations of codes by their first appearance. A gap counts as one more code."""
    units = np.zeros(len(codes[0]), np.int64)
    for each in codes:
        units = pd.factorize(units * (int(each.max(initial=0)) + 2) + each)[0]
    return units


def units_of(columns: Sequence[Column]) -> np.ndarray:
    return crossed(*(column.codes for column in columns))


def sample_rows(rows: int) -> np.ndarray | slice:
    """Pick rows for a quick screen: the same ones each time, and out of step with any rotation of forms."""
    if rows <= SAMPLE_ROWS:
        return slice(None)
    return np.sort(np.random.default_rng(0).choice(rows, SAMPLE_ROWS, replace=False))


def to_column(name: str, series: pd.Series, metadata: Mapping[str, Any], *, as_names: bool = False) -> Column:
    """Encode a Series. Text that is all numbers is read as numbers, unless it is `as_names`, where 07 is not 7."""
    value_labels = labels_by_code(metadata, name)
    label, measure = (str(metadata.get(key, {}).get(name) or "") for key in ("labels", "measures"))
    categorical = isinstance(series.dtype, pd.CategoricalDtype)
    codes, found = (series.cat.codes.to_numpy(), series.cat.categories) if categorical else pd.factorize(series)
    if found.dtype.kind in "biuf" and not as_names:
        values, storage = found.to_numpy(float), "number"
        value_labels = {0: "False", 1: "True"} if found.dtype.kind == "b" else value_labels
    else:
        values, storage = np.array([str(cell).strip() for cell in found], dtype=object), "text"
        if found.dtype.kind in "mMc" or found.inferred_type == "period":
            storage = "text" if as_names else "unusable"
        elif not as_names and not np.isnan(numbers := as_numbers(values)).any():
            values, storage = numbers, "number"
    if categorical and series.cat.ordered:
        if storage != "number" or not (np.diff(values) > 0).all():
            values, value_labels = np.arange(len(values), dtype=float), dict(enumerate(map(str, found)))
        storage = "ordered"
    elif categorical and storage == "number":
        storage = "unordered"
    distinct, position = np.unique(values, return_inverse=True)
    return Column(name, recode(codes, position), distinct, storage, label, value_labels, measure).keeping()


def as_numbers(words: np.ndarray) -> np.ndarray:
    """Return each word as a number, or as NaN if it is none."""
    return pd.to_numeric(pd.Series(words, dtype=object), errors="coerce").to_numpy(float)
