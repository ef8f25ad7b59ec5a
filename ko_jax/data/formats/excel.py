"""Excel workbooks."""

from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from ko_jax.data.formats.grid import SAMPLE_ROWS, Row, open_grid
from ko_jax.data.formats.table import Table
from ko_jax.data.names import listing, nearest
from ko_jax.errors import InputError


def open_excel(path: Path, sheet: str | None, header: int | None, decimal: str | None) -> Table:
    name = repr(path.name)
    with _workbook(path) as book:
        titles = [page.title for page in book.worksheets]
        sizes = {page.title: _size(page) for page in book.worksheets if page.sheet_state == "visible"}
    if sheet is not None and sheet not in titles:
        raise InputError(f"{name} has no sheet {sheet!r}, only {listing(titles)}.{nearest(sheet, titles)}")
    title = sheet or max(titles, key=lambda each: sizes.get(each, 0))  # A "Read me" often comes first.

    def spell(cell: object) -> str:
        if isinstance(cell, float):
            return str(cell).replace(".", decimal or ".")
        return "" if cell is None else str(cell)

    def rows() -> Generator[Row]:
        with _workbook(path) as book:
            book[title].reset_dimensions()  # Some writers state too small a range, which would cut the table short.
            for line, cells in enumerate(book[title].values, 1):
                yield line, [spell(cell) for cell in cells]

    table = open_grid(name, rows, header, [], padded=True)
    table.options = ("sheet", "header")
    if sheet is None and (others := [each for each, size in sizes.items() if size and each != title]):
        table.notes.append(f"{name}: read the sheet {title!r}, not {listing(others)}. sheet= chooses.")
    return table


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    with path.open("rb") as file, closing(openpyxl.load_workbook(file, read_only=True, data_only=True)) as book:
        yield book


def _size(page: Any) -> int:
    """Return the number of filled cells in the sheet's first rows."""
    page.reset_dimensions()
    return sum(cell is not None for cells in islice(page.values, SAMPLE_ROWS) for cell in cells)
