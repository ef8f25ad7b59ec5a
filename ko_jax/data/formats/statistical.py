"""SPSS, SAS and Stata files, with their labels and declared missing codes."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from ko_jax.data.formats.table import CHUNK_CELLS, RowFilter, Table, refuse_size

READERS: dict[str, Callable[..., Any]] = {
    ".sav": partial(pyreadstat.read_sav, user_missing=True),
    ".zsav": partial(pyreadstat.read_sav, user_missing=True),
    ".dta": partial(pyreadstat.read_dta, user_missing=True),
    ".sas7bdat": partial(pyreadstat.read_sas7bdat, user_missing=True),
    ".xpt": pyreadstat.read_xport,
}
WINDOW_CELLS = 5 * CHUNK_CELLS  # Larger than other chunks: a compressed file is scanned from its start for each.


def open_statistical(path: Path, kind: str, encoding: str | None) -> Table:
    name, read = repr(path.name), partial(READERS[kind], str(path), encoding=encoding)
    _, header = read(metadataonly=True)
    ranges = {column: [(span["lo"], span["hi"]) for span in spans] for column, spans in header.missing_ranges.items()}

    def chunks(columns: list[str], keep: RowFilter) -> Iterator[pd.DataFrame]:
        # A first pass over the filter's columns finds the rows, so that the rest are never built.
        rows = np.flatnonzero(keep(read(usecols=list(keep.wanted) or columns[:1])[0]))
        refuse_size(name, len(rows), len(columns))
        while len(rows):
            window, rows = np.split(rows, [np.searchsorted(rows, rows[0] + WINDOW_CELLS // len(columns) + 1)])
            first, last = int(window[0]), int(window[-1])
            chunk, found = read(usecols=columns, row_offset=first, row_limit=last - first + 1)
            for column, letters in found.missing_user_values.items():  # SAS's .A to .Z, and Stata's .a to .z
                ranges.setdefault(column, []).extend((letter, letter) for letter in letters)
            yield chunk[columns].iloc[window - first].set_axis(window)

    attrs = {
        "labels": header.column_names_to_labels,
        "value_labels": header.variable_value_labels,
        "measures": {column: level for column, level in header.variable_measure.items() if level != "unknown"},
    }
    return Table(
        name, header.column_names, chunks, header.number_rows, attrs, missing_ranges=ranges, options=("encoding",)
    )
