"""DataFrames, in memory or saved as Parquet."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ko_jax.data.codes import as_list
from ko_jax.data.files.metadata import BY_COLUMN
from ko_jax.data.files.table import CHUNK_CELLS, RowFilter, SourceTable
from ko_jax.data.names import tidy_name
from ko_jax.notes import Note, from_text


def open_frame(frame: pd.DataFrame, name: str) -> SourceTable:
    levels = (column if isinstance(column, tuple) else (column,) for column in frame.columns)
    names = ["_".join(filter(None, map(tidy_name, parts))) or f"Unnamed: {at}" for at, parts in enumerate(levels)]
    renamed = pd.DataFrame(frame).set_axis(names, axis="columns")  # Without attrs, which each step would copy.

    def read(columns: list[str], keep: RowFilter) -> pd.DataFrame:
        return renamed[columns][keep(renamed)]

    return SourceTable(name, names, read, len(frame), *_split(frame.attrs), index=frame.index)


def open_parquet(path: Path) -> SourceTable:
    with pq.ParquetFile(path) as file:
        schema, rows = file.schema_arrow, file.metadata.num_rows
    names = [(tidy_name(name), name) for name in schema.names if not name.startswith("__index_level_")]
    stored, attrs = dict(names), json.loads((schema.metadata or {}).get(b"PANDAS_ATTRS", "{}"))

    def read(columns: list[str], keep: RowFilter) -> pd.DataFrame:
        with pq.ParquetFile(path, pre_buffer=False) as file:
            batches = file.iter_batches(CHUNK_CELLS // len(columns) + 1, columns=[stored[name] for name in columns])
            return keep.collect(pa.table(batch.columns, columns) for batch in batches)

    return SourceTable(repr(path.name), [name for name, _ in names], read, rows, *_split(attrs))


def _split(attrs: Mapping[Any, Any]) -> tuple[dict[str, Any], list[Note]]:
    """Return the attrs and the notes. Another library may have used our names for something else."""
    usable = {kind: entry for kind, entry in attrs.items() if kind not in BY_COLUMN or isinstance(entry, Mapping)}
    return usable, [
        note if isinstance(note, Note) else from_text(str(note)) for note in as_list(attrs.get("notes") or [])
    ]
