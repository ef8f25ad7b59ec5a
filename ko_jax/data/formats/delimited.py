"""CSV, TSV and their relatives, plain or gzipped."""

import codecs
import csv
import gzip
import re
from collections import Counter
from collections.abc import Generator
from contextlib import closing
from io import TextIOWrapper
from itertools import islice
from pathlib import Path
from typing import Any

from ko_jax.data.formats.grid import SAMPLE_ROWS, Row, open_grid
from ko_jax.data.formats.table import Table
from ko_jax.errors import InputError

SEPARATORS = "\t;|,"  # In a tie the comma loses, since it also occurs inside numbers and names.
UNDECODED = re.compile("[\udc80-\udcff]")
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16's, with which it starts.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}


def open_delimited(path: Path, encoding: str | None, header: int | None) -> Table:
    name, chosen, notes = repr(path.name), encoding or _encoding(path), list[str]()

    def lines() -> Generator[str]:
        # The first accent may be on the last line, so each line that is not UTF-8 falls back by itself.
        errors = "strict" if encoding or chosen != "utf-8" else "surrogateescape"
        remark = f"{name} is not UTF-8, and was read as cp1252. If its letters look wrong, give its encoding=."
        with TextIOWrapper(_open(path), chosen, errors, newline="") as file:
            for line in file:
                if not line.isascii() and UNDECODED.search(line):
                    line = line.encode("utf-8", "surrogateescape").decode("cp1252")
                    notes.extend([] if remark in notes else [remark])
                yield line

    with closing(lines()) as file:
        head = list(islice(file, SAMPLE_ROWS))
    if any("\0" in line for line in head):
        raise InputError(f"{name} holds NUL bytes: it is damaged, or in a format that cannot be read. Save it as CSV.")
    first = head[0].strip('\ufeff"\r\n') if head else ""
    declared = first[4] if first.lower().startswith("sep=") and len(first) == 5 else None  # Excel's own hint.
    separator = declared or max(SEPARATORS, key=lambda candidate: _fit(head, candidate))

    def rows() -> Generator[Row]:
        with closing(lines()) as file:
            reader, line = csv.reader(file, delimiter=separator, skipinitialspace=True, strict=True), 1
            try:
                for cells in reader:
                    if line > 1 or not declared:
                        yield line, cells
                    line = reader.line_num + 1
            except csv.Error as error:
                raise InputError(
                    f"Line {line} of {name} has a quotation mark that does not close at the end of its field "
                    f'({error}). Remove it, or quote the field and double the mark inside it ("").'
                ) from error

    table = open_grid(name, rows, header, notes)
    table.options = ("header", "encoding")
    table.separator = separator if len(table.columns) > 1 else None
    if len(head) == SAMPLE_ROWS:
        table.rows = path.stat().st_size // max(len(line.encode(chosen)) for line in head)
    return table


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        gzipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if gzipped else path.open("rb")


def _encoding(path: Path) -> str:
    with _open(path) as file:
        block = file.read(4096)
        for mark, encoding in BYTE_ORDER_MARKS.items():
            if block.startswith(mark):
                return encoding
        for zeros, other, encoding in ((block[1::2], block[::2], "utf-16-le"), (block[::2], block[1::2], "utf-16-be")):
            if zeros.count(0) > len(zeros) / 2 > other.count(0):
                return encoding
    return "utf-8"


def _fit(lines: list[str], separator: str) -> tuple[int, bool]:
    """Return how many lines the separator splits into the same number of fields. With none, one column is read."""
    try:
        widths = Counter(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
    except csv.Error:
        return 0, False
    agreeing = max((count for width, count in widths.items() if width > 1), default=0)
    return agreeing, agreeing > 0 or separator == ","
