"""What every format offers: a header now, and the wanted cells on request."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ko_jax.data.codes import Code, as_codes
from ko_jax.errors import InputError

MOST_CELLS = 400_000_000  # 3.2 GB as float64, and about twice that while the chunks are joined.
CHUNK_CELLS = 2_000_000


@dataclass
class RowFilter:
    """Keeps the rows in which each column has one of its codes, and remembers what it met."""

    wanted: Mapping[str, set[Code]]
    seen: dict[str, set[Code]] = field(default_factory=dict)
    rows: int = 0

    def __call__(self, chunk: pd.DataFrame) -> np.ndarray:
        keep = np.ones(len(chunk), bool)
        for name, wanted in self.wanted.items():
            codes = as_codes(chunk[name])
            keep &= np.fromiter((code in wanted for code in codes), bool, len(codes))
            self.seen.setdefault(name, set()).update(code for code in set(codes) if code is not None)
        self.rows += len(chunk)
        return keep


@dataclass
class Table:
    name: str  # For messages.
    columns: list[str]
    # Yields the named columns of the rows that pass the filter, labelled by their position in the file.
    chunks: Callable[[list[str], RowFilter], Iterator[pd.DataFrame]]
    rows: int | None = None  # Or a low estimate, where that is all that the header gives.
    attrs: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # Grows as the chunks are read.
    missing_ranges: Mapping[str, list[tuple[Any, Any]]] = field(default_factory=dict)
    separator: str | None = None
    options: tuple[str, ...] = ()  # Those of sheet, header and encoding that the format has.


def refuse_size(name: str, rows: int, columns: int) -> None:
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"{name} would give {rows:,} rows or more by {columns:,} columns, over the limit of {MOST_CELLS:,} cells. "
            "Name the columns (columns=, or predictors= in an analysis) and the rows (where={'CNT': 'USA'}) to read."
        )
