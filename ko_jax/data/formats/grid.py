"""A table found in rows of cells as people lay them out, with titles above, blank rows within and notes below."""

import re
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from itertools import islice

import numpy as np
import pandas as pd

from ko_jax.data.cells import GAPS, NUMBER, tidy_name
from ko_jax.data.formats.table import CHUNK_CELLS, RowFilter, Table
from ko_jax.data.names import listing
from ko_jax.errors import InputError

Row = tuple[int, list[str]]  # The line number and the cells.
Rows = Callable[[], Generator[Row]]
SAMPLE_ROWS = 200
TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


def open_grid(name: str, rows: Rows, header: int | None, notes: list[str], *, padded: bool = False) -> Table:
    """Find the header. `padded` says that a short row ends in empty cells, as in a worksheet, and is not cut off."""
    with closing(rows()) as source:
        sample = list(islice((row for row in _filled(source, []) if row[0] >= (header or 0)), SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{name} is empty" + (f" from line {header} on." if header else "."))
    start = 0 if header else _header_position(sample)
    (header_line, header_cells), body = sample[start], [cells for _, cells in sample[start + 1 :]]
    names = [tidy_name(cell) for cell in header_cells]
    if not header:
        _refuse_false_header(name, header_line, names, body)
    # A column with neither a name nor values is a margin, or a separator at the end of each line.
    used = {at for cells in body if len(cells) == len(names) for at, cell in enumerate(cells) if cell.strip()}
    places = [(cell or f"Unnamed: {at}", at) for at, cell in enumerate(names) if cell or at in used]
    place, width = dict(places), places[-1][1] + 1
    margins = sorted(set(range(width)) - {at for _, at in places})
    notes += [f"{name}: took line {header_line} as the header, and skipped the lines above it."] if start else []

    def records() -> Iterator[list[str]]:
        blank: list[int] = []
        below = _filled((row for row in rows() if row[0] > header_line), blank)
        for line, cells in _without_footer(name, below, width, notes):
            if cells[1:] == header_cells[1:] and tidy_name(cells[0]) == names[0] and width > 1:
                notes.append(f"{name}: skipped line {line}, which repeats the header.")
                continue
            if padded:
                cells += [""] * (width - len(cells))
            if len(cells) < width:
                raise InputError(
                    f"Line {line} of {name} has {len(cells)} fields, but the header on line {header_line} has {width}. "
                    "Is the file cut short? Give each row a field for every column, empty ones too."
                )
            if stray := [cell for cell in (*cells[width:], *(cells[at] for at in margins)) if cell.strip()]:
                raise InputError(
                    f"Line {line} of {name} holds {listing(stray, 3)} outside the columns that line {header_line} "
                    "names. Name every column and quote values that contain the separator; or, if the names are on "
                    "another line, give it with header=."
                )
            yield cells
        if blank:
            notes.append(f"{name}: skipped the lines {listing(blank)}, in which every field is empty.")

    def chunks(columns: list[str], keep: RowFilter) -> Iterator[pd.DataFrame]:
        wanted = [place[column] for column in columns]
        picked, done = ([cells[at] for at in wanted] for cells in records()), 0
        while block := list(islice(picked, max(1, CHUNK_CELLS // len(columns)))):
            chunk = pd.DataFrame(np.array(block, object), range(done, done + len(block)), columns, object)
            done += len(block)
            yield chunk[keep(chunk)].astype("str")

    return Table(name, [column for column, _ in places], chunks, notes=notes)


def _filled(rows: Iterator[Row], blank: list[int]) -> Iterator[Row]:
    """Yield the rows that hold something, and list the lines of those that have fields, all empty."""
    for line, cells in rows:
        if any(map(str.strip, cells)):
            yield line, cells
        elif len(cells) > 1:
            blank.append(line)


def _count(cells: Sequence[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def _is_number(cell: str) -> bool:
    return any(re.match(pattern, cell.strip().replace("−", "-")) for pattern in NUMBER.values())


def _is_word(cell: str) -> bool:
    return cell.strip().lower() not in GAPS and not _is_number(cell)


def _header_position(sample: list[Row]) -> int:
    """Return the first row that is about as full as the fullest. Those above it are titles."""
    counts = [_count(cells) for _, cells in sample]
    fullest = max(counts)
    for at, (_, cells) in enumerate(sample[:-1]):
        below = sample[at + 1][1]
        comment = cells[0].startswith("#") and len(cells) != len(sample[-1][1])
        outdone = counts[at + 1] > counts[at] and sum(map(_is_word, below)) == counts[at + 1] and counts[at] <= 2
        if 2 * counts[at] > fullest and not comment and not (outdone and cells[0].strip()):
            return at
    return counts.index(fullest)


def _refuse_false_header(name: str, line: int, names: list[str], body: list[list[str]]) -> None:
    numbers = [cell for cell in names if _is_number(cell)]
    # Items may be named 1, 2, 3; values repeat, have fractions or leave no words beside them.
    like_values = (
        len(set(numbers)) < len(numbers) or len(numbers) == _count(names) or re.search(r"\d[.,]\d", " ".join(numbers))
    )
    if like_values and 2 * len(numbers) >= _count(names):
        raise InputError(
            f"{name} seems to have no header: line {line} holds {listing(names, 4)}. Add a row of column names, or, "
            f"if these are the names, read it with header={line}."
        )
    if len(body) > 3 and not any(map(_is_number, body[0])):
        numeric = Counter(at for cells in body[1:20] for at, cell in enumerate(cells) if _is_number(cell))
        later = {cell for cells in body[1:] for cell in cells}
        words = [cell for at, cell in enumerate(body[0]) if numeric[at] > 2 and _is_word(cell) and cell not in later]
        if words and len(numeric) > 1:
            raise InputError(
                f"{name} seems to have two header rows: the row under line {line} holds {listing(words, 3)} above "
                "columns of numbers. Delete that row, or, if it is a student's, read the file "
                f"with header={line}."
            )


def _without_footer(name: str, rows: Iterator[Row], width: int, notes: list[str]) -> Iterator[Row]:
    """Yield all but the last rows that are a total or a lone remark."""
    held: list[Row] = []
    has_data = False
    for line, cells in rows:
        first = cells[0].strip()
        remark = width > 2 and (" " in first or first.startswith("#")) and _count(cells) == 1
        if has_data and len(held) < 10 and (remark or TOTAL.fullmatch(first)):
            held.append((line, cells))
            continue
        yield from held
        yield line, cells
        held, has_data = [], True
    notes += [f"{name}: skipped line {line} ({cells[0].strip()[:40]!r}), a footer." for line, cells in held]
