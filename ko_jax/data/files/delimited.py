"""CSV and its relatives, plain or gzipped. Where it can, pyarrow splits whole blocks, many times quicker than rows."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from io import BufferedReader, BytesIO, TextIOWrapper
from itertools import chain, islice
from pathlib import Path

import charset_normalizer
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ko_jax.data.files.cells import GAP_CELLS, GAPS, gaps_note
from ko_jax.data.files.grid import FOOTER_ROWS, SAMPLE_ROWS, CellGrid, Row
from ko_jax.data.files.table import RowFilter, SourceTable
from ko_jax.data.names import INVISIBLE
from ko_jax.errors import InputError
from ko_jax.notes import Note

TEXT = pa.large_string()
# A mark that can neither group thousands nor separate two ticked options.
SURE_MARK = re.compile(r"^-?(?:0|\d{4,})([.,])\d|\d([.,])(?:0|[4-9]\d|\d{4,})$", re.MULTILINE)
WHOLE = re.compile(r"0|-?[1-9]\d{0,14}")  # An identifier with a leading zero, or too long for a float, stays text.
SEPARATORS = "\t;|,"  # In a tie the comma loses, since it also occurs inside numbers and names.
ENCODINGS = ["utf_8", "cp1252", "utf_16", "utf_32", "utf_16_le", "utf_16_be"]  # Of those that fit, the first wins.
BLOCK = 3 * 2**20


class Splitter:
    """Reads as numbers the columns whose first rows leave no doubt. The others stay text, for `clean_cells`."""

    def __init__(
        self, grid: CellGrid, separator: str, columns: list[str], as_text: Collection[str], decimal: str | None
    ):
        self.grid, self.separator, self.mark, self.gaps = grid, separator, decimal, set[str]()
        self.types = {name: TEXT if name in as_text else self._type(grid.first_cells(name)) for name in columns}

    def _type(self, cells: set[str]) -> pa.DataType:
        gaps = {cell for cell in cells if cell.lower() in GAPS}
        sure = SURE_MARK.search("\n".join(cells := cells - gaps))
        mark = sure and (sure[1] or sure[2])
        pattern = re.compile(rf"-?\d+([{mark}]\d+)?([eE][-+]?\d+)?") if mark else WHOLE
        if not cells or not all(map(pattern.fullmatch, cells)) or (mark and self.mark not in (None, mark)):
            return TEXT
        self.mark, self.gaps = mark or self.mark, self.gaps | gaps - {""}
        return pa.float64() if mark else pa.int64()

    def split(self, block: bytes) -> pa.Table | None:
        """Return a block's wanted columns, or None unless each of its lines is one full row."""
        content, mark = np.frombuffer(block, np.uint8), re.escape(self.separator).encode()
        starts = np.r_[0, np.flatnonzero(content == ord("\n")) + 1]
        may_be_blank = np.isin(content.take(starts, mode="clip"), list(self.separator.encode() + b' \t"\r\n'))
        if any(map(partial(re.compile(rb'[%s\s"]*?(\n|$)' % mark).match, block), starts[may_be_blank].tolist())):
            return None
        if block.count(b'"', starts[-1]) % 2 or (b'"' in block and b' "' in block and re.search(mark + b' +"', block)):
            return None
        batch = self._read(block, self.types)
        if batch is None and (batch := self._read(block, dict.fromkeys(self.types, TEXT))) is not None:
            batch = self.typed(batch)  # A word among numbers.
        return batch if batch is not None and len(batch) == len(starts) else None

    def _read(self, block: bytes, types: Mapping[str, pa.DataType]) -> pa.Table | None:
        places, fields = [self.grid.place[name] for name in types], list(map(str, range(self.grid.fields)))
        wanted = dict(zip(map(str, places), types.values(), strict=True))
        margins = dict.fromkeys(set(fields) - set(map(str, self.grid.place.values())), pa.null())
        try:
            batch = pyarrow.csv.read_csv(
                pa.BufferReader(block),
                pyarrow.csv.ReadOptions(column_names=fields, block_size=len(block) + 1, use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=self.separator),
                pyarrow.csv.ConvertOptions(
                    include_columns=[*wanted, *margins],
                    column_types=wanted | margins,
                    null_values=["", *self.gaps],
                    decimal_point=self.mark or ".",
                ),
            )
        except (pa.ArrowInvalid, pa.ArrowKeyError):
            return None
        # A repeated header shows in the first column, unless it has already failed to be a number.
        heading = self.grid.header[places[0]].strip(INVISIBLE + " ")
        if batch[0].type == TEXT and pc.any(pc.equal(pc.utf8_trim(batch[0], INVISIBLE + ' "'), heading)).as_py():
            return None
        return batch.select(list(wanted)).rename_columns(list(types))

    def typed(self, batch: pa.Table) -> pa.Table:
        """Give a batch of text the columns' types. A column that cannot take its type is text from here on."""
        columns = dict(zip(self.types, batch.columns, strict=True))
        for name in (name for name, kind in self.types.items() if kind != TEXT):
            is_gap = pc.is_in(pc.utf8_lower(columns[name]), GAP_CELLS)
            self.gaps |= set(columns[name].filter(is_gap).unique().to_pylist()) - {""}
            cells = pc.if_else(is_gap, None, columns[name])
            if self.mark == ",":
                cells = pc.replace_substring(pc.replace_substring(cells, ".", ";"), ",", ".")
            try:
                columns[name] = cells.cast(self.types[name])
            except pa.ArrowInvalid:
                self.types[name] = TEXT
        return pa.table(columns)

    def frame(self, batches: Iterable[pa.Table]) -> pd.DataFrame:
        """Put the batches together. A column that became text in a later one is text in all."""
        if not (parts := list(batches)):
            return pd.DataFrame()
        for number, part in enumerate(parts):
            for at, (name, kind) in enumerate(self.types.items()) if part.schema != parts[-1].schema else ():
                if part[at].type != kind:
                    spelled = pc.replace_substring(part[at].cast(TEXT), ".", self.mark or ".")
                    parts[number] = parts[number].set_column(at, name, spelled)
        return pa.concat_tables(parts).to_pandas(use_threads=False)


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
