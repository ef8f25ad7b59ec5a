"""The wanted rows and columns of tables that have the same columns."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ko_jax.data.codes import Code, as_code
from ko_jax.data.files.metadata import codes_for, labels_by_code
from ko_jax.data.files.opening import explaining_damage
from ko_jax.data.files.table import MOST_CELLS, RowFilter, SourceTable, refuse_size
from ko_jax.data.names import listing, nearest
from ko_jax.errors import InputError
from ko_jax.notes import Note


def subset(
    tables: Sequence[SourceTable],
    columns: list[str],
    where: Mapping[str, list[Any]],
    matching: Mapping[str, set[Code]],
    as_text: Collection[str],
    most_rows: float,
) -> tuple[list[pd.DataFrame], int]:
    """Return each table's rows that pass `where` and have the `matching` keys, and the count of all rows.

    Rows are labelled by their position, counted through the tables.
    """
    counts, name = Counter(tables[0].columns), tables[0].name + " and the files like it" * (len(tables) > 1)
    where = {column: values for column, values in where.items() if column in counts}
    needed = list(dict.fromkeys([*columns, *where]))
    if repeated := [column for column in needed if counts[column] > 1]:
        raise InputError(f"In {name}, several columns are named {listing(repeated)}. Give each its own name.")
    parts, seen, rows = list[pd.DataFrame](), {column: set[Code]() for column in where}, 0

    def check_size(more: int) -> None:
        refuse_size(name, sum(map(len, parts)) + more, len(columns), most_rows)

    check_size(0 if where or matching else sum(table.rows for table in tables))
    for table in tables:
        passing = {column: codes_for(values, table.attrs, column) for column, values in where.items()}
        keep = RowFilter({**matching, **passing}, check_size, as_text)
        with explaining_damage(table.name):
            # Count first, or memory may run out first.
            if where and not matching and table.rows * len(columns) > MOST_CELLS:
                table.read(list(where), RowFilter(passing, check_size, as_text))
            part = table.read(needed, keep)
        if not (count := sum(map(len, keep.passed))):
            raise InputError(f"There are no rows in {table.name}, only the column names.")
        parts.append(part[columns].set_axis(rows + np.flatnonzero(np.concatenate(keep.passed))))
        rows += count
        for column, codes in seen.items():
            labels = labels_by_code(table.attrs, column)
            codes |= keep.seen[column] | {as_code(labels[code]) for code in keep.seen[column] if code in labels}
    for column, values in where.items():
        for value in (value for value in values if as_code(value) not in seen[column]):
            known = [code.upper() if isinstance(code, str) else code for code in sorted(seen[column], key=str)]
            hint = nearest(value, map(str, known)) or f" It has {listing(known) or 'only gaps'}."
            raise InputError(f"where: no row of {name} has {str(value)!r} in {column!r}.{hint}")
    if where and not matching:
        if not (kept := sum(map(len, parts))):
            raise InputError(f"where: no row of {name} meets the conditions on {listing(where)} together.")
        tables[0].notes.append(Note(f"Kept {kept:,} of the {rows:,} rows of {name}, by {listing(where)}."))
    return parts, rows
