"""Files and frames in, one tidy frame out."""

import codecs
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd

from ko_jax.data.cells import clean_cells
from ko_jax.data.codes import Code, as_code, as_codes, as_list
from ko_jax.data.formats import explaining_damage, open_table
from ko_jax.data.formats.table import RowFilter, Table, refuse_size
from ko_jax.data.joining import join
from ko_jax.data.metadata import BY_COLUMN, annotate
from ko_jax.data.missing import Missing, blank_codes, codes_by_column
from ko_jax.data.names import listing, match, nearest
from ko_jax.data.spec import Names, Source
from ko_jax.errors import InputError


def read(
    source: Source | Sequence[Source],
    *,
    columns: Names | None = None,
    where: Mapping[str, Any] | None = None,
    key: Names | None = None,
    missing: Missing = None,
    keep_missing: Names | None = None,
    as_text: Names | None = None,
    sheet: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Parquet, SPSS, SAS or Stata file, tidy a DataFrame, or join several of these.

    Args:
        source: A path or a DataFrame; or a list of them, of which the first has one row a student.
        columns: Names or shell patterns of the columns to read. All by default.
        where: Keeps the rows whose column has this value, or one of these. A value label stands for its code.
        key: The columns on which a list is joined. Each file uses those of them that it has.
        missing: Codes for a gap, beyond those that the file declares: a list for all columns, or lists by pattern.
        keep_missing: Columns in which missing codes stay as they are, as `score` needs them.
        as_text: Columns whose text is neither made into numbers nor merged by letter case.
        sheet: The name of an Excel sheet. The fullest by default.
        header: The line that holds the column names, counted from 1. Found by default.
        decimal: "." or ",", where the numbers leave it open.
        encoding: That of the text, where it is not Unicode or cp1252.

    Returns:
        A new frame, indexed as the first source or by position in it. Its `attrs` hold "labels", "value_labels" and
        "measures" by column, and "notes" on all that was skipped, recoded or doubted.
    """
    _check_options(where, header, decimal, encoding)
    tables = _open_all(source, sheet=sheet, header=header, decimal=decimal, encoding=encoding)
    for option, value in {"sheet": sheet, "header": header, "encoding": encoding}.items():
        if value is not None and not any(option in table.options for table in tables):
            raise InputError(f"{option}={value!r} has no meaning for {tables[0].name}. Leave it out.")
    names = _names(tables)
    wanted = names if columns is None else match(columns, names, "columns")
    if not wanted:
        raise InputError("There are no columns to read.")
    keys = [] if key is None else match(key, names, "key")
    if len(tables) > 1 and not keys:
        common = [name for name in tables[0].columns if name in tables[1].columns]
        raise InputError(f"Several files need key=, the columns to join on. They share {listing(common) or 'none'}.")
    filters = {name: as_list(value) for at, value in (where or {}).items() for name in match(at, names, "where")}
    given = codes_by_column(missing, names, spared=keys)
    kept = set(match(() if keep_missing is None else keep_missing, names, "keep_missing"))
    texts = match(() if as_text is None else as_text, names, "as_text")

    def load(table: Table, matching: Mapping[str, set[Code]]) -> tuple[pd.DataFrame, int]:
        own = [name for name in dict.fromkeys([*wanted, *keys]) if name in table.columns]
        frame, rows = _subset(table, own, filters, matching)
        return _tidy(frame, table, given, kept, texts, decimal), rows

    frame, _ = load(tables[0], {})
    attrs = tables[0].attrs
    for number, table in enumerate(tables[1:], 1):
        on = [name for name in keys if name in table.columns and name in frame]
        if not on:
            raise InputError(f"{table.name} shares none of key={listing(keys)} with the files before it.")
        refuse_size("The join", len(frame), len(wanted))
        other, rows = load(table, {name: set(as_codes(frame[name])) for name in on})
        earlier = _names(tables[:number])
        inner = any(name in table.columns and name not in earlier for name in filters)
        attrs["notes"] += table.attrs["notes"]
        frame = join(frame, other, on, table.name, rows, attrs["notes"], inner=inner)
        attrs |= {kind: {**table.attrs.get(kind, {}), **attrs.get(kind, {})} for kind in BY_COLUMN}
    return annotate(frame[wanted].copy(), attrs)


def column_names(source: Source | Sequence[Source], **options: Any) -> list[str]:
    """Return the names that `read` would give, from the headers alone. Takes its sheet, header and encoding."""
    return _names(_open_all(source, **options))


def _check_options(where: object, header: object, decimal: object, encoding: str | None) -> None:
    if not isinstance(where, Mapping | None):
        raise InputError(f"where={where!r} must map columns to values, as in where={{'CNT': 'USA'}}.")
    if header is not None and not (isinstance(header, int) and header >= 1):
        raise InputError(f"header={header!r} must be the number of the line with the column names, counted from 1.")
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal={decimal!r} must be '.' or ','.")
    try:
        codecs.lookup(encoding or "utf-8")
    except LookupError:
        raise InputError(f"encoding={encoding!r} is unknown. Use a name such as 'utf-8' or 'cp1254'.") from None


def _open_all(source: Source | Sequence[Source], **options: Any) -> list[Table]:
    if not isinstance(source, list | tuple):
        return [open_table(source, **options)]
    if not source:
        raise InputError("The list of files is empty.")
    return [open_table(each, f"DataFrame {number}", **options) for number, each in enumerate(source, 1)]


def _names(tables: Sequence[Table]) -> list[str]:
    return list(dict.fromkeys(name for table in tables for name in table.columns))


def _subset(
    table: Table, columns: list[str], where: Mapping[str, list[Any]], matching: Mapping[str, set[Code]]
) -> tuple[pd.DataFrame, int]:
    """Return the wanted cells of the rows that pass `where` and have the `matching` keys, and the count of all rows."""
    asked = {name: _codes(table, name, values) for name, values in where.items() if name in table.columns}
    passing = {name: set().union(*codes.values()) for name, codes in asked.items()}
    keep = RowFilter({**matching, **passing})
    needed = list(dict.fromkeys([*columns, *keep.wanted]))
    counts = Counter(table.columns)
    if repeated := [name for name in needed if counts[name] > 1]:
        raise InputError(f"In {table.name}, several columns are named {listing(repeated)}. Give each its own name.")
    if not keep.wanted:
        refuse_size(table.name, table.rows or 0, len(columns))
    chunks, rows = [], 0
    with explaining_damage(table.name):
        for chunk in table.chunks(needed, keep):
            rows += len(chunk)
            refuse_size(table.name, rows, len(columns))
            chunks += [chunk[columns]] if len(chunk) else []
    if not keep.rows:
        raise InputError(f"There are no rows in {table.name}, only the column names.")
    for name, codes in asked.items():
        for value, equivalents in codes.items():
            if not equivalents & keep.seen[name]:
                seen = [code.upper() if isinstance(code, str) else code for code in sorted(keep.seen[name], key=str)]
                hint = nearest(value, map(str, seen)) or f" It has {listing(seen) or 'only gaps'}."
                raise InputError(f"where: no row of {table.name} has {value!r} in {name!r}.{hint}")
    if not chunks and not matching:
        raise InputError(f"where: no row of {table.name} meets the conditions on {listing(asked)} together.")
    if asked and not matching:
        table.notes.append(f"Kept {rows:,} of the {keep.rows:,} rows of {table.name}, by {listing(asked)}.")
    return pd.concat(chunks) if chunks else pd.DataFrame(columns=columns), keep.rows


def _codes(table: Table, name: str, values: list[Any]) -> dict[str, set[Code]]:
    """Return the codes that each value stands for: itself, and any that has it as its label."""
    labels = table.attrs.get("value_labels", {}).get(name, {})
    return {
        str(value): {as_code(value), *(as_code(code) for code in labels if as_code(labels[code]) == as_code(value))}
        for value in values
    }


def _tidy(
    frame: pd.DataFrame,
    table: Table,
    given: Mapping[str, list[Any]],
    keep_missing: Collection[str],
    as_text: Collection[str],
    decimal: str | None,
) -> pd.DataFrame:
    """Clean the cells and blank the missing codes, leaving the record of both in `table.attrs`."""
    index, frame = frame.index, frame.reset_index(drop=True)  # Repeated row labels would not align.
    table.attrs["notes"] = table.notes
    # Words go first: a column is one of numbers only once its "refused", or SAS's .A, is gone.
    words = {name: [code for code in codes if isinstance(as_code(code), str)] for name, codes in given.items()}
    frame = blank_codes(frame, table.attrs, table.missing_ranges, words, keep_missing)
    lettered = [name for name, codes in table.attrs["missing_codes"].items() if str in map(type, codes)]
    cleaned = clean_cells(frame, table.notes, decimal, table.separator, {*as_text, *lettered})
    frame = blank_codes(pd.DataFrame(cleaned, copy=False), table.attrs, {}, given, keep_missing)
    return frame.set_axis(index)
