"""What every format offers: a header now, and the wanted cells on request."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ko_jax.data.codes import Code, as_codes
from ko_jax.errors import InputError
from ko_jax.notes import Note

MOST_CELLS = 400_000_000  # 3.2 GB as float64, and about twice that while the chunks are joined.
CHUNK_CELLS = 2_000_000


@dataclass
class RowFilter:
    """Takes a table's rows in order, keeps those in which each column has one of its codes, and refuses too many."""

    wanted: Mapping[str, set[Code]]
    check_size: Callable[[int], None]
    as_text: Collection[str]  # Columns whose cells are needed as they are spelled.
    seen: dict[str, set[Code]] = field(default_factory=dict)
    passed: list[np.ndarray] = field(default_factory=list)  # A mask for each chunk.
    kept: int = 0

    def __call__(self, chunk: pd.DataFrame) -> np.ndarray:
        keep = np.ones(len(chunk), bool)
        for name, wanted in self.wanted.items():
            codes = as_codes(chunk[name])
            keep &= codes.isin(wanted).to_numpy()
            self.seen.setdefault(name, set()).update(codes.dropna().unique())
        self.passed.append(keep)
        self.kept += int(keep.sum())
        self.check_size(self.kept)
        return keep

    def passing(self, batch: pa.Table) -> pa.Table:
        columns = {name: batch[name].to_pandas(integer_object_nulls=True) for name in self.wanted}
        keep = self(pd.DataFrame(columns, range(len(batch))))
        return batch if keep.all() else batch.filter(keep)

    def collect(self, batches: Iterable[pa.Table]) -> pd.DataFrame:
        """Return the rows that pass, holding no more than one batch of the others."""
        parts = [self.passing(batch) for batch in batches]
        return pa.concat_tables(parts).to_pandas(integer_object_nulls=True) if parts else pd.DataFrame()


@dataclass
class SourceTable:
    name: str  # For messages.
    columns: list[str]
    read: Callable[[list[str], RowFilter], pd.DataFrame]  # The named columns of the rows that pass the filter.
    rows: int = 0  # As the header states it or a count of lines suggests; 0 if neither does.
    attrs: dict[str, Any] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)  # Grows as the rows are read.
    missing_ranges: Mapping[str, list[tuple[Any, Any]]] = field(default_factory=dict)
    separator: str | None = None
    decimal: str | None = None  # The mark of the columns that were read as numbers at once.
    options: tuple[str, ...] = ()  # Those of sheet, header and encoding that the format has.
    index: pd.Index | None = None  # A DataFrame's row labels.


def replaced(frame: pd.DataFrame, columns: Mapping[str, pd.Series]) -> pd.DataFrame:
    """Return the frame with new versions of some columns, and no copy of the others."""
    changed = pd.DataFrame(columns, frame.index)
    return pd.concat([frame.drop(columns=list(columns)), changed], axis="columns")[frame.columns]


def refuse_size(name: str, rows: int, columns: int, most_rows: float = np.inf) -> None:
    if rows * columns > MOST_CELLS or rows > most_rows:
        limit = f"{most_rows:,} students" if rows > most_rows else f"{MOST_CELLS:,} cells"
        raise InputError(
            f"{name} would give some {rows:,} rows by {columns:,} columns, over the limit of {limit}. "
            "Name the rows (where={'CNT': 'USA'}) and the columns (columns=, or predictors= in an analysis) to read."
        )
