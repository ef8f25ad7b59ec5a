"""Excel workbooks."""

from collections.abc import Iterator
from io import BytesIO
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import openpyxl
import pandas as pd

from ko_jax.data.files.cells import spell
from ko_jax.data.files.grid import SAMPLE_ROWS, CellGrid, Row
from ko_jax.data.files.table import RowFilter, SourceTable
from ko_jax.data.names import listing, nearest
from ko_jax.errors import InputError


def open_excel(path: Path, sheet: str | None, header: int | None, decimal: str | None) -> SourceTable:
    name, archive = repr(path.name), ZipFile(content := BytesIO(path.read_bytes()))
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(f"{name} is an archive of {listing(archive.namelist(), 3)}. Unpack it, or save it as .xlsx.")
    pages = {page.title: page for page in openpyxl.load_workbook(content, read_only=True, data_only=True).worksheets}
    for page in pages.values():
        page.reset_dimensions()  # Some writers state too small a range, which would cut the table short.
    if sheet is not None and sheet not in pages:
        raise InputError(f"{name} has no sheet {sheet!r}, only {listing(pages)}.{nearest(sheet, pages)}")
    sizes = {title: _first_cells(page) for title, page in pages.items() if page.sheet_state == "visible"}
    title = sheet or max(pages, key=lambda each: sizes.get(each, 0))  # A "Read me" often comes first.

    def rows() -> Iterator[Row]:
        return ((line, [spell(cell, decimal) for cell in cells]) for line, cells in enumerate(pages[title].values, 1))

    def read(columns: list[str], keep: RowFilter) -> pd.DataFrame:
        return keep.collect(grid.batches(islice(rows(), grid.first_line - 1, None), columns))

    grid = CellGrid(name, rows(), header, padded=True)
    if sheet is None and (others := [each for each, size in sizes.items() if size and each != title]):
        grid.note(f"read the sheet {title!r}, not {listing(others)}. sheet= chooses.")
    count = _count_rows(archive, pages[title]._worksheet_path)
    return SourceTable(
        name, grid.columns, read, count, {"labels": grid.labels}, grid.notes, options=("sheet", "header")
    )


def _first_cells(page: Any) -> int:
    return sum(cell is not None for cells in islice(page.values, SAMPLE_ROWS) for cell in cells)


def _count_rows(archive: ZipFile, member: str) -> int:
    """Return at most how many rows hold a value. Counting tags takes a moment, where parsing them takes minutes."""
    rows = values = 0
    with archive.open(member) as file:
        while block := file.read(2**22):
            rows, values = rows + block.count(b"</row>"), values + block.count(b"</v>") + block.count(b"</is>")
    return max(0, min(rows, values) - 1)
