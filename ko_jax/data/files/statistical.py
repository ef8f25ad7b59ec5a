"""SPSS, SAS and Stata files, with their labels and declared missing codes."""

import codecs
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from ko_jax.data.files.table import CHUNK_CELLS, RowFilter, SourceTable

READERS: dict[str, Callable[..., Any]] = {
    ".sav": partial(pyreadstat.read_sav, user_missing=True),
    ".zsav": partial(pyreadstat.read_sav, user_missing=True),
    ".por": lambda path, encoding, **options: pyreadstat.read_por(path, **options),  # It has its own character table.
    ".dta": partial(pyreadstat.read_dta, user_missing=True),
    ".sas7bdat": partial(pyreadstat.read_sas7bdat, user_missing=True),
    ".xpt": pyreadstat.read_xport,
}
WINDOW_CELLS = 5 * CHUNK_CELLS  # Larger than other chunks: a compressed file is scanned from its start for each.
XPORT_RECORD = 80


def open_statistical(path: Path, kind: str, encoding: str | None) -> SourceTable:
    iconv_name = encoding and codecs.lookup(encoding).name.replace("iso8859", "iso-8859").replace("euc_", "euc-")

    def reader(**options: Any) -> Any:
        try:
            return READERS[kind](str(path), encoding=iconv_name, **options)
        except (LookupError, MemoryError, OverflowError) as error:  # What pyreadstat makes of impossible counts.
            raise OSError(f"its header does not fit its rows ({error})") from error

    _, header = reader(metadataonly=True)
    with path.open("rb") as file:
        start = file.read(76)
    if not all(header.column_names) or (start.startswith(b"$FL3") and start[72:].strip(b"\0") != b"\2"):
        raise OSError("its header lacks a column's name, or names the wrong compression")
    if kind == ".xpt":
        _refuse_cut_transport(path, sum(header.variable_storage_width.values()))
    ranges = {column: [(span["lo"], span["hi"]) for span in spans] for column, spans in header.missing_ranges.items()}

    def read(columns: list[str], keep: RowFilter) -> pd.DataFrame:
        # A first pass over the filter's columns finds the rows, so that the rest are never built.
        rows, chunks = np.flatnonzero(keep(reader(usecols=list(keep.wanted) or columns[:1])[0])), []
        while len(rows):
            window, rows = np.split(rows, [np.searchsorted(rows, rows[0] + WINDOW_CELLS // len(columns) + 1)])
            first, last = int(window[0]), int(window[-1])
            chunk, found = reader(usecols=columns, row_offset=first, row_limit=last - first + 1)
            for column, letters in found.missing_user_values.items():  # SAS's .A to .Z, and Stata's .a to .z
                ranges.setdefault(column, []).extend((letter, letter) for letter in letters)
            chunks.append(chunk.iloc[window - first])
        return pd.concat(chunks) if chunks else pd.DataFrame(columns=columns)

    attrs = {
        "labels": header.column_names_to_labels,
        "value_labels": header.variable_value_labels,
        "measures": {column: level for column, level in header.variable_measure.items() if level != "unknown"},
    }
    rows, options = header.number_rows or 0, () if kind == ".por" else ("encoding",)
    return SourceTable(repr(path.name), header.column_names, read, rows, attrs, missing_ranges=ranges, options=options)


def _refuse_cut_transport(path: Path, row_bytes: int) -> None:
    """A transport file states no number of rows, but its last whole row is followed only by spaces up to a record."""
    with path.open("rb") as file:
        while (record := file.read(XPORT_RECORD)) and not record.startswith(b"HEADER RECORD*******OBS"):
            pass
        size = path.stat().st_size
        file.seek(size - (size - file.tell()) % max(row_bytes, 1))
        if size % XPORT_RECORD or file.read().strip(b" \0"):
            raise EOFError("it ends in the middle of a row")
