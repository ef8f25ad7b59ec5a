"""Text cells made into numbers, gaps and tidy answers."""

import re
from collections.abc import Collection
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ko_jax.data.codes import stray_words
from ko_jax.data.files.table import SourceTable, replaced
from ko_jax.data.ledger import Ledger
from ko_jax.data.names import INVISIBLE, listing
from ko_jax.errors import InputError
from ko_jax.notes import Note

# In lower case. "None" is an answer, as in "How many books? None".
GAPS = frozenset(
    ("", "na", "n/a", "n.a.", "<na>", "nan", "null", "(null)", "\\n", ".", "..", "-", "--", "–", "—", "?")
    + ("#n/a", "#na", "#null!", "#div/0!", "#value!", "#ref!", "#num!", "#name?")
)
GAP_CELLS = pa.array(GAPS, pa.large_string())
MOST_ANSWERS = 50  # A column with more distinct texts may hold identifiers, in which letter case can matter.
MOST_OPTIONS = 30  # Of a tick-all question.
EXACT_INTEGERS = 2**53
_NUMBER = r"^[+-]?(((\d+|[1-9]\d{0,2}([G '’]\d{3})+)([D]\d*)?|[D]\d+)([eE][+-]?\d+)?|(?i:inf|infinity))$"
NUMBER = {decimal: _NUMBER.replace("D", decimal).replace("G", group) for decimal, group in (".,", ",.")}
_ANY_NUMBER = re.compile("|".join(NUMBER.values()))


def is_number(cell: str) -> bool:
    return bool(_ANY_NUMBER.match(cell.strip().replace("−", "-")))


def is_word(cell: str) -> bool:
    return cell.strip().lower() not in GAPS and not is_number(cell)


def spell(cell: object, decimal: str | None) -> str:
    """Return a cell as text. A number with three decimals gets a fourth, lest it pass for one with thousands."""
    if not isinstance(cell, float | np.floating):
        return "" if cell is None else str(cell)
    text = str(cell).removesuffix(".0")
    return (text + "0" * (text[-4:-3] == "." and text[-3:].isdigit())).replace(".", decimal or ".")


def clean_cells(
    frame: pd.DataFrame, notes: list[Note], decimal: str | None, table: SourceTable, as_text: Collection[str]
) -> pd.DataFrame:
    """Return the frame with text trimmed, gaps as NaN, and text that spells numbers as numbers."""
    untyped = [
        name for name, dtype in frame.dtypes.items() if not (isinstance(dtype, np.dtype) and dtype.kind in "biuf")
    ]
    columns, ledger, gaps = {name: _typed(frame[name], decimal) for name in untyped}, Ledger(), set[str]()
    texts = {name: _Text(column, gaps) for name, column in columns.items() if isinstance(column.dtype, pd.StringDtype)}
    for name, column in columns.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = _tidy_categories(name, column, gaps, ledger)
    marks = {name: text.decimal_marks() for name, text in texts.items() if name not in as_text}
    pairs = {name: texts[name].option_pairs() for name, fitting in marks.items() if fitting == [","]}
    evidence = {fitting[0] for name, fitting in marks.items() if len(fitting) == 1 and not pairs.get(name)}
    evidence |= set(table.decimal or "")
    for name, text in texts.items():
        if name in as_text:
            columns[name] = text.column(text.values)
        elif pairs.get(name) and decimal != "," and (decimal or _are_ticks(text, pairs[name], evidence)):
            cure = "If they are decimals, give decimal=','."
            ledger.warn("Read as text, being lists of ticked options", name, text.matching(",")[0], cure)
            columns[name] = text.column(text.values)
        elif marks[name] and decimal in (None, *marks[name]):
            mark = decimal or _decimal_mark(name, text, marks[name], evidence, table.separator)
            columns[name] = _numbers(name, text, mark, ledger)
            if pairs.get(name) and _are_ticks(text, pairs[name], {mark}):
                cure = "If they are, give the column the type 'nominal', or read it with as_text=."
                ledger.warn("Read as decimals, though they may be lists of ticked options", name, cure=cure)
        else:
            _doubt_text(name, text, ledger, misfit=bool(marks[name]))
            columns[name] = _answers(name, text, ledger)
    notes += [*gaps_note(gaps), *ledger.notes]
    return replaced(frame, columns)


def gaps_note(spellings: set[str]) -> list[Note]:
    return [Note(f"Read the cells spelled {listing(sorted(spellings))} as gaps.")] if spellings else []


class _Text:
    """A text column as its distinct trimmed values and each cell's position among them. A gap is null."""

    def __init__(self, column: pd.Series, gaps: set[str]) -> None:
        self.index = column.index
        self.positions, distinct = pd.factorize(column)
        self.counts = np.bincount(self.positions + 1, minlength=len(distinct) + 1)[1:]
        spaced = pc.replace_substring_regex(pa.array(distinct, pa.large_string()), r"[\s\p{Z}]+", " ")
        trimmed = pc.utf8_trim(spaced, " " + INVISIBLE)
        is_gap = pc.is_in(pc.utf8_lower(trimmed), GAP_CELLS)
        gaps.update(filter(None, trimmed.filter(is_gap).to_pylist()))
        self.values = self.numerals = pc.if_else(is_gap, None, trimmed)
        if pc.any(pc.match_substring_regex(self.values, r"[^\x20-\x7e]|[)-]$")).as_py():
            # Full-width digits, and the accountants' (1.5) and 1.5-. Without a fraction, (1) and 4- may be labels.
            narrow = pc.replace_substring(pc.utf8_normalize(self.values, "NFKC"), "−", "-")
            self.numerals = pc.replace_substring_regex(narrow, r"^\((\d+[.,]\d+)\)$|^(\d+[.,]\d+)-$", r"-\1\2")

    def matching(self, pattern: str) -> list[str]:
        return self.values.filter(pc.match_substring_regex(self.numerals, pattern)).to_pylist()

    def all_match(self, pattern: str) -> bool:
        return pc.all(pc.match_substring_regex(self.numerals, pattern), min_count=0).as_py()

    def decimal_marks(self) -> list[str]:
        """Return the decimal marks under which every value is a number."""
        return [mark for mark, pattern in NUMBER.items() if self.all_match(pattern)]

    def option_pairs(self) -> list[list[int]]:
        """Return the values such as 1,3, if all could be one option's number or two in rising order."""
        listed = self.matching(",") if self.all_match(r"^[1-9]\d?(,[1-9]\d?)?$") else []
        pairs = [[int(option) for option in cell.split(",")] for cell in listed if "," in cell]
        return pairs if all(first < second <= MOST_OPTIONS for first, second in pairs) else []

    def column(self, values: pa.Array) -> pd.Series:
        """Return the column in which each distinct value has given way to its entry in `values`."""
        return values.take(pa.array(self.positions, mask=self.positions < 0)).to_pandas().set_axis(self.index)


def _are_ticks(text: _Text, pairs: list[list[int]], evidence: set[str]) -> bool:
    """Decimals that pass for pairs of options are halves, or are too few to have shown a 2,1 or a 0,4."""
    halves, few = all(second == 5 for _, second in pairs), text.counts.sum() < 5 * len(text.counts)
    return evidence == {"."} or not (halves or (few and "," in evidence))


def _typed(column: pd.Series, decimal: str | None) -> pd.Series:
    """Return a column of Python objects as booleans, numbers or text."""
    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.ArrowDtype):
        column = column.astype(object).where(column.notna(), None)
    if column.dtype != object:
        return column
    kind = pd.api.types.infer_dtype(column)
    if kind == "boolean":
        return column.astype("boolean")
    if kind in ("floating", "mixed-integer-float", "decimal", "empty"):
        return column.where(column.notna(), np.nan).astype(float)

    return column.map(partial(spell, decimal=decimal), na_action="ignore").astype("str")


def _decimal_mark(name: str, text: _Text, fitting: list[str], evidence: set[str], separator: str | None) -> str:
    if len(fitting) == 1 or not (doubtful := text.matching("[.,]")):  # Both fit 1,234, a thousand times apart.
        return fitting[0]
    if not text.matching(",") and separator != ";" and "," not in evidence:
        return "."
    if len(evidence) == 1 and separator:
        return next(iter(evidence))
    raise InputError(
        f"Column {name!r} holds {doubtful[0]!r}, in which the mark may be decimal or may group thousands. "
        "Give decimal=',' or decimal='.', or save it with no thousands separators."
    )


def _numbers(name: str, text: _Text, mark: str, ledger: Ledger) -> pd.Series:
    group = "," if mark == "." else "."
    plain = pc.replace_substring(pc.replace_substring_regex(text.numerals, f"[ '’+{group}]", ""), ",", ".")
    numbers = pc.cast(plain, pa.float64())
    whole = pc.all(pc.match_substring_regex(plain, r"^-?\d+$")).as_py()
    padded = text.matching(r"^0\d")
    merges = padded and pc.count_distinct(numbers).as_py() < pc.count_distinct(plain).as_py()
    if whole and (merges or pc.max(pc.abs(numbers)).as_py() >= EXACT_INTEGERS):
        return text.column(text.values)  # Identifiers, which would not stay distinct as numbers.
    if padded:
        ledger.mention("Read as numbers, without their leading zeros", name)
    if grouped := text.matching(f"[{group}]"):
        cure = f"If it is the decimal mark, give decimal={group!r}."
        ledger.note(f"Read with {group!r} between the thousands", name, grouped[0], cure)
    elif mark == "," and not whole:
        ledger.mention("Read with a decimal comma", name)
    return text.column(pc.cast(numbers, pa.int64()) if whole else numbers)


def _doubt_text(name: str, text: _Text, ledger: Ledger, *, misfit: bool) -> None:
    """Say so where a few cells keep a column of numbers from being one."""
    valid = np.asarray(text.values.is_valid())
    numeric = np.asarray(pc.match_substring_regex(text.numerals.drop_null(), _ANY_NUMBER.pattern), bool)
    if misfit or numeric.all():
        cure = "Write them with one decimal mark, the one that decimal= names if it is given."
        ledger.warn("Read as text, for their decimal marks", name, listing(text.matching("[.,]"), 2), cure)
    elif stray := stray_words(text.values.drop_null().to_numpy(zero_copy_only=False), numeric, text.counts[valid]):
        cure = "Correct those cells, or declare them with missing=."
        ledger.warn("Read as text, for words among their numbers", name, listing(stray, 3), cure)
    elif amounts := text.matching(r"^[-+]?(\p{Sc} ?[\d.,]+|[\d.,]+ ?[%\p{Sc}])$"):
        ledger.warn("Read as text, for a unit beside their numbers", name, amounts[0], "Remove it.")


def _answers(name: str, text: _Text, ledger: Ledger) -> pd.Series:
    """Return the column with each answer in its commonest letter case."""
    values = pc.utf8_normalize(text.values, "NFC")
    folded = pc.utf8_lower(pc.utf8_normalize(values, "NFKC"))
    answers = pc.count_distinct(folded).as_py()
    if answers <= MOST_ANSWERS and answers < pc.count_distinct(values).as_py():
        keys, spellings = folded.to_pylist(), values.to_pylist()
        commonest = {keys[i]: spellings[i] for i in np.argsort(-text.counts, kind="stable")[::-1]}
        values = pa.array([commonest[key] for key in keys], pa.large_string())
        ledger.note("Merged answers that differ only in letter case", name)
    return text.column(values)


def _tidy_categories(name: str, column: pd.Series, gaps: set[str], ledger: Ledger) -> pd.Series:
    categories = column.cat.categories
    if categories.inferred_type != "string":
        return column
    tidy = _answers(name, _Text(pd.Series(categories, dtype="str"), gaps), ledger)
    positions, kept = pd.factorize(tidy)
    recoded = np.append(positions, -1)[column.cat.codes]
    return pd.Series(pd.Categorical.from_codes(recoded, kept, column.cat.ordered), column.index)
