"""Blocks of delimited text split and typed by pyarrow, which is many times quicker than going row by row."""

import re
from collections.abc import Collection, Iterable, Mapping
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ko_jax.data.files.cells import GAP_CELLS, GAPS
from ko_jax.data.files.grid import CellGrid
from ko_jax.data.names import INVISIBLE

TEXT = pa.large_string()
# A mark that can neither group thousands nor separate two ticked options.
SURE_MARK = re.compile(r"^-?(?:0|\d{4,})([.,])\d|\d([.,])(?:0|[4-9]\d|\d{4,})$", re.MULTILINE)
WHOLE = re.compile(r"0|-?[1-9]\d{0,14}")  # An identifier with a leading zero, or too long for a float, stays text.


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
