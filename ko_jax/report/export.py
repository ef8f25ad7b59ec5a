"""Tables as CSV, Excel and JSON, and the choice of a format. A name or a label stays text, whatever it holds."""

import io
import json
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ko_jax.errors import InputError
from ko_jax.report.content import Document, Table, flattened, one_line
from ko_jax.report.files import FilePath, as_path, write_file
from ko_jax.report.latex import latex_text

# A lone sign, as in the column `direction`, is text to a spreadsheet already.
FORMULA = re.compile(r"\s*([=@]|[+-].)", re.DOTALL)


def plain(value: Any) -> Any:
    """Return `value` in JSON's own types. Gaps and infinities, which JSON lacks, become None."""
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(entry) for entry in value]
    if isinstance(value, np.bool_ | np.number):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or value is pd.NA:
        return None
    return value if isinstance(value, bool | int | str) else str(value)


def records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    flat = flattened(frame)
    return [plain(dict(zip(flat.columns, row, strict=True))) for row in flat.itertuples(index=False)]


def json_text(content: Any) -> str:
    return json.dumps(plain(content), indent=1, allow_nan=False) + "\n"


def csv_text(frame: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def defused(value: object) -> object:
        return f"'{value}" if isinstance(value, str) and FORMULA.match(value) else value

    return flattened(frame).map(defused).rename(columns=defused).to_csv(index=False, lineterminator="\n")


def workbook_bytes(tables: Mapping[str, Table], notes: Sequence[str]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.styles import Font

    book = Workbook()
    book.remove(book.active)
    captions = [f"{table.title}: {table.caption}" for table in tables.values() if table.caption]
    frames = {name: flattened(table.frame) for name, table in tables.items()}
    for name, frame in {**frames, "notes": pd.DataFrame({"note": [*notes, *captions]})}.items():
        sheet = book.create_sheet(name)
        for row in [frame.columns.tolist(), *frame.itertuples(index=False)]:
            sheet.append([one_line(value) if isinstance(value, str) else value for value in plain(list(row))])
        for column in sheet.columns:
            for cell in column:
                if isinstance(cell.value, str):
                    cell.data_type = "s"  # openpyxl takes "=1+1" for a formula and "#N/A" for an error.
                    cell.quotePrefix = bool(FORMULA.match(cell.value))
                elif isinstance(cell.value, float) and not cell.value.is_integer():  # It keeps every digit.
                    cell.number_format = "0.000" if abs(cell.value) >= 5e-4 else "0.0E+00"
            longest = max((len(cell.value) for cell in column if isinstance(cell.value, str)), default=0)
            sheet.column_dimensions[column[0].column_letter].width = min(max(longest + 2, 11), 100)
            column[0].font = Font(bold=True)
        sheet.freeze_panes = "A2"
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


def chosen(tables: dict[str, Table], name: str | None, selected_only: bool) -> dict[str, Table]:
    """Return the table of that name, or else all. With `selected_only`, each keeps its selected rows if it has such."""
    if name is not None and name not in list(tables):
        raise InputError(f"There is no table {name!r}. Choose from {', '.join(tables)}.")
    if selected_only:
        able = {each: own for each, own in tables.items() if own.frame.dtypes.get("selected") == np.dtype(bool)}
        if not able or name is not None and name not in able:
            cure = f"Choose from {', '.join(able)}." if able else "This result holds no selection."
            raise InputError(f"The table {name or next(iter(tables))!r} has no selected rows to keep. {cure}")
        tables = tables | {each: own._replace(frame=own.frame[own.frame["selected"]]) for each, own in able.items()}
    return tables if name is None else {name: tables[name]}


def write_tables(path: FilePath, document: Document, name: str | None, selected_only: bool = False) -> Path:
    """Write in the format that the suffix names. A workbook takes every table unless one is named."""
    suffix, (summary, tables) = as_path(path).suffix.lower(), document
    if suffix == ".docx" and name is None and "effects" in tables:
        name = "effects"
    tables = chosen(tables, name, selected_only)
    table = next(iter(tables.values()))
    if suffix == ".xlsx":
        notes = [summary.headline, *summary.lines, *summary.details, *map(str, summary.notes)]
        return write_file(path, workbook_bytes(tables, notes))
    if suffix == ".docx":
        from ko_jax.report.word import document_bytes

        return write_file(path, document_bytes(table))
    if suffix not in (".csv", ".tex"):
        raise InputError(f"Cannot tell a table format from the name '{path}'. End it in .csv, .xlsx, .tex or .docx.")
    return write_file(path, csv_text(table.frame) if suffix == ".csv" else latex_text(table))
