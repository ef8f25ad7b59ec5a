"""Results as plain text for a terminal."""

import shutil
import textwrap
import unicodedata
from collections.abc import Sequence

import pandas as pd

from ko_jax.report.content import Summary, Table, grid, one_line, shortened, without_blank_columns

GUTTER = "  "
NARROWEST_LABEL = 24


def _line_width() -> int:
    return min(max(shutil.get_terminal_size((120, 24)).columns, 60), 160)


def _display_width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 0 if unicodedata.combining(c) else 1 for c in text)


def paragraph(text: str, bullet: str = "") -> str:
    return textwrap.fill(
        one_line(text),
        min(_line_width(), 110),
        initial_indent=bullet,
        subsequent_indent=" " * len(bullet),
        break_long_words=False,
        break_on_hyphens=False,
    )


def frame_text(frame: pd.DataFrame) -> str:
    """Align a table. Labels are cut to fit the line; names never are."""
    header, rows, numeric = grid(without_blank_columns(frame))
    lines = [header, *rows]
    widths = [max(map(_display_width, column)) for column in zip(*lines, strict=True)]
    if "label" in header[1:]:
        place = header.index("label", 1)
        others = sum(widths) - widths[place] + len(GUTTER) * (len(widths) - 1)
        room = max(NARROWEST_LABEL, _line_width() - others)
        for line in rows:
            line[place] = shortened(line[place], room)
        widths[place] = max(_display_width(line[place]) for line in lines)

    def padded(cell: str, width: int, to_right: bool) -> str:
        spaces = " " * (width - _display_width(cell))
        return spaces + cell if to_right else cell + spaces

    return "\n".join(GUTTER.join(map(padded, line, widths, numeric)).rstrip() for line in lines)


def table_text(table: Table) -> str:
    return "\n\n".join(filter(None, [frame_text(table.frame), paragraph(table.caption)]))


def notes_text(notes: Sequence[str]) -> str:
    return "\n".join(["Notes", *(paragraph(note, "- ") for note in notes)]) if notes else ""


def summary_text(summary: Summary) -> str:
    opening = "\n".join(map(paragraph, [summary.headline, *summary.lines]))
    return "\n\n".join(filter(None, [opening, *map(table_text, summary.tables), notes_text(summary.notes)]))
