"""CSV, TSV and their relatives, plain or gzipped."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from io import BufferedReader, BytesIO, TextIOWrapper
from itertools import chain, islice
from pathlib import Path

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa

from ko_jax.data.files.blocks import Splitter
from ko_jax.data.files.cells import gaps_note
from ko_jax.data.files.grid import FOOTER_ROWS, SAMPLE_ROWS, CellGrid, Row
from ko_jax.data.files.table import RowFilter, SourceTable
from ko_jax.errors import InputError
from ko_jax.notes import Note

SEPARATORS = "\t;|,"  # In a tie the comma loses, since it also occurs inside numbers and names.
ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_32", "utf_16_le", "utf_16_be"]  # Of those that fit, the first wins.
BLOCK = 3 * 2**20


def open_delimited(path: Path, encoding: str | None, header: int | None, decimal: str | None) -> SourceTable:
    with path.open("rb") as start:
        name, compression = repr(path.name), "gzip" if start.read(2) == b"\x1f\x8b" else None
    lines, sample = _scan(path, compression)
    fitting = charset_normalizer.from_bytes(sample, cp_isolation=ENCODINGS, threshold=1.0, preemptive_behaviour=False)
    chosen = encoding or min((match.encoding for match in fitting), key=ENCODINGS.index, default="utf_8")

    def utf8() -> BufferedReader:
        return BufferedReader(pa.transcoding_input_stream(pa.input_stream(path, compression), chosen, "utf-8"))

    with TextIOWrapper(utf8(), "utf-8-sig") as file:
        head = list(islice(file, SAMPLE_ROWS))
        if any("\0" in line for line in head):
            raise InputError(f"{name} holds NUL bytes: it is damaged, or in an unknown format. Save it as CSV.")
        hint = re.fullmatch(r'"?sep=(.)"?\n', "".join(head[:1]), re.IGNORECASE)  # Excel's own.
        separator = hint[1] if hint else max(SEPARATORS, key=lambda candidate: _fit(head, candidate))
        grid = CellGrid(name, _rows(name, chain(head[bool(hint) :], file), separator, 1 + bool(hint)), header)
    if chosen == "cp1252" and not encoding:
        grid.notes.append(
            Note(f"{name} is not UTF-8, and was read as cp1252. If its letters look wrong, give encoding=.")
        )

    def batches(splitter: Splitter) -> Iterator[pa.Table]:
        """Split whole blocks while each line is a student, and the rest, with any footer, row by row."""
        with TextIOWrapper(utf8(), "utf-8", newline="") as above:
            start = sum(len(line.encode()) for line in islice(above, grid.first_line - 1))
        with utf8() as file:
            file.read(start)
            line, held = grid.first_line, b""
            while more := file.read(BLOCK):
                block, *last = (held := held + more).rsplit(b"\n", FOOTER_ROWS + 2)
                if len(last) == FOOTER_ROWS + 2:
                    if (batch := splitter.split(block)) is None:
                        break
                    yield batch
                    line, held = line + len(batch), b"\n".join(last)
            rest = chain(*(TextIOWrapper(part, "utf-8") for part in (BytesIO(held + file.readline()), file)))
            yield from map(splitter.typed, grid.batches(_rows(name, rest, separator, line), list(splitter.types)))

    def read(columns: list[str], keep: RowFilter) -> pd.DataFrame:
        splitter = Splitter(grid, separator, columns, keep.as_text, decimal)
        frame = splitter.frame(map(keep.passing, batches(splitter)))
        table.decimal = splitter.mark
        table.notes += gaps_note(splitter.gaps) + [Note(f"{name} was read with a decimal comma.")] * (
            splitter.mark == ","
        )
        return frame

    rows = int(max(0, lines - grid.first_line + 1) * grid.rows_per_line)
    table = SourceTable(
        name, grid.columns, read, rows, {"labels": grid.labels}, grid.notes, options=("header", "encoding")
    )
    table.separator = separator if len(table.columns) > 1 else None
    return table


def _scan(path: Path, compression: str | None) -> tuple[int, bytes]:
    """Return the number of lines, and the first block with more than ASCII: an accent may be on the last line."""
    lines, sample, accented = 0, b"", False
    with pa.input_stream(path, compression) as file:
        while block := file.read(2**17):
            while block[-1] > 127 and (more := file.read(4)):  # A sample must not end inside a character.
                block += more
            lines += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n"))) or block.count(b"\r")
            if not accented and ((accented := not block.isascii()) or not sample):
                sample = block
    return lines, sample


def _fit(lines: list[str], separator: str) -> tuple[int, bool]:
    """Return how many lines the separator splits into the same number of fields. With none, one column is read."""
    try:
        widths = Counter(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=True)))
    except csv.Error:
        return 0, False
    agreeing = max((count for width, count in widths.items() if width > 1), default=0)
    return agreeing, agreeing > 0 or separator == ","


def _rows(name: str, lines: Iterable[str], separator: str, first_line: int) -> Iterator[Row]:
    reader, line = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True), first_line
    try:
        for cells in reader:
            yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise InputError(
            f"Line {line} of {name} has a quotation mark that does not close at the end of its field ({error}). "
            'Remove it, or quote the field and double the mark inside it ("").'
        ) from error
