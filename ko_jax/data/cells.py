"""Text cells made into numbers, gaps and tidy answers."""

from collections import Counter, defaultdict
from collections.abc import Collection
from numbers import Real

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ko_jax.data.names import listing
from ko_jax.errors import InputError

# In lower case. "None" is an answer, as in "How many books? None".
GAPS = frozenset(
    ("", "na", "n/a", "n.a.", "<na>", "nan", "null", "(null)", "\\n", ".", "..", "-", "--", "–", "—", "?")
    + ("#n/a", "#na", "#null!", "#div/0!", "#value!", "#ref!", "#num!", "#name?")
)
INVISIBLE = "\ufeff\u200b\u200e\u200f"
MOST_ANSWERS = 50  # A column with more distinct texts may hold identifiers, in which letter case can matter.


def _number_pattern(decimal: str, thousands: str) -> str:
    whole = rf"\d+|[1-9]\d{{0,2}}([{thousands} '’]\d{{3}})+"
    return rf"(?i)^[+-]?((({whole})([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?|inf|infinity)$"


NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def tidy_name(name: object) -> str:
    return " ".join(str(name).strip(INVISIBLE).split())


def clean_cells(
    frame: pd.DataFrame, notes: list[str], decimal: str | None, separator: str | None, as_text: Collection[str]
) -> dict[str, pd.Series]:
    """Return the columns with text trimmed, gaps as NaN, and text that spells numbers as numbers.

    `separator` is that of a delimited file, where a point may also group thousands.
    """
    columns = {name: _typed(name, frame[name], decimal) for name in frame}
    texts = {name: _Text(column) for name, column in columns.items() if isinstance(column.dtype, pd.StringDtype)}
    marks = {name: text.decimal_marks() for name, text in texts.items() if name not in as_text}
    evidence = {fitting[0] for fitting in marks.values() if len(fitting) == 1}
    gaps = sum((text.gaps for text in texts.values()), Counter[str]())
    changed: dict[str, list[str]] = defaultdict(list)
    for name, column in columns.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = _tidy_categories(name, column, gaps, changed)
        elif marks.get(name):
            mark = _decimal_mark(name, texts[name], marks[name], evidence, decimal, separator)
            columns[name] = _numbers(name, texts[name], mark, changed)
        elif name in as_text:
            columns[name] = texts[name].column(texts[name].values) if name in texts else column
        elif name in texts:
            _doubt_stray_text(name, texts[name], notes)
            columns[name] = _answers(name, texts[name], changed)
    if gaps:
        notes.append(f"Read {gaps.total():,} cells spelled {listing(gaps)} as gaps.")
    notes += [f"{change}: {listing(names)}." for change, names in changed.items()]
    return columns


class _Text:
    """A text column as its distinct trimmed values and each cell's position among them. A gap is null."""

    def __init__(self, column: pd.Series) -> None:
        self.index = column.index
        self.positions, distinct = pd.factorize(column)
        self.counts = np.bincount(self.positions[self.positions >= 0], minlength=len(distinct))
        spaced = pc.replace_substring_regex(pa.array(distinct, pa.large_string()), r"[\s\p{Z}]+", " ")
        trimmed = pc.utf8_trim(spaced, " " + INVISIBLE)
        is_gap = pc.is_in(pc.utf8_lower(trimmed), pa.array(GAPS, pa.large_string()))
        self.gaps = Counter[str]()
        for spelling, count in zip(trimmed.filter(is_gap).to_pylist(), self.counts[np.asarray(is_gap)], strict=True):
            if spelling:
                self.gaps[spelling] += int(count)
        self.values = self.numerals = pc.if_else(is_gap, None, trimmed)
        if pc.any(pc.match_substring_regex(self.values, r"[^\x20-\x7e]|[)-]$")).as_py():
            # Full-width digits, and the accountants' (1.5) and 1.5-. Without a fraction, (1) and 4- may be labels.
            narrow = pc.replace_substring(pc.utf8_normalize(self.values, "NFKC"), "−", "-")
            self.numerals = pc.replace_substring_regex(narrow, r"^\((\d+[.,]\d+)\)$|^(\d+[.,]\d+)-$", r"-\1\2")

    def matching(self, pattern: str) -> list[str]:
        return self.values.filter(pc.match_substring_regex(self.numerals, pattern)).to_pylist()

    def decimal_marks(self) -> list[str]:
        """Return the decimal marks under which every value is a number."""
        return [m for m in NUMBER if pc.all(pc.match_substring_regex(self.numerals, NUMBER[m]), min_count=0).as_py()]

    def column(self, values: pa.Array) -> pd.Series:
        """Return the column in which each distinct value has given way to its entry in `values`."""
        return values.take(pa.array(self.positions, mask=self.positions < 0)).to_pandas().set_axis(self.index)


def _typed(name: str, column: pd.Series, decimal: str | None) -> pd.Series:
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

    def spell(cell: object) -> str:
        if not pd.api.types.is_scalar(cell) and isinstance(cell, Collection):
            raise InputError(f"Column {name!r} holds a {type(cell).__name__} in a cell. Give each cell one value.")
        return str(cell).removesuffix(".0").replace(".", decimal or ".") if isinstance(cell, Real) else str(cell)

    return column.map(spell, na_action="ignore").astype("str")


def _decimal_mark(
    name: str, text: _Text, fitting: list[str], evidence: set[str], decimal: str | None, separator: str | None
) -> str:
    if len(fitting) == 1:
        if decimal not in (None, fitting[0]):
            example = listing(text.matching("[.,]")[:1])
            raise InputError(f"Column {name!r} holds {example}, which decimal={decimal!r} does not fit. Leave it out.")
        return fitting[0]
    doubtful = text.matching("[.,]")  # Such as 1,234: both marks fit, a thousand times apart.
    if decimal or not doubtful:
        return decimal or "."
    points_only = not text.matching(",")
    if points_only and (separator is None or (separator != ";" and "," not in evidence)):
        return "."
    if len(evidence) == 1 and separator:
        return next(iter(evidence))
    raise InputError(
        f"Column {name!r} holds {doubtful[0]!r}, in which the mark may be decimal or may group thousands. "
        "Give decimal=',' or decimal='.', or save it with no thousands separators."
    )


def _numbers(name: str, text: _Text, mark: str, changed: dict[str, list[str]]) -> pd.Series:
    plain = pc.replace_substring_regex(text.numerals, "[ '’+,]" if mark == "." else "[ '’+.]", "")
    plain = pc.replace_substring(plain, ",", ".")
    numbers = pc.cast(plain, pa.float64())
    whole = pc.all(pc.match_substring_regex(plain, r"^-?\d+$")).as_py()
    padded = text.matching(r"^0\d")
    merges = padded and pc.count_distinct(numbers).as_py() < pc.count_distinct(plain).as_py()
    if whole and (merges or pc.max(pc.abs(numbers)).as_py() >= 2**53):
        return text.column(text.values)  # Identifiers, which would not stay distinct as numbers.
    if padded:
        changed["Read as numbers, without their leading zeros"].append(name)
    if mark == ",":
        changed["Read with a decimal comma"].append(name)
    return text.column(pc.cast(numbers, pa.int64()) if whole else numbers)


def _doubt_stray_text(name: str, text: _Text, notes: list[str]) -> None:
    """Say so where a few cells keep a column of numbers from being one."""
    fits = (pc.match_substring_regex(text.numerals, pattern).fill_null(False) for pattern in NUMBER.values())
    is_number = max(fits, key=lambda fit: text.counts[np.asarray(fit)].sum())
    if text.counts[np.asarray(is_number)].sum() > text.counts[np.asarray(text.values.is_valid())].sum() / 2:
        stray = text.values.filter(pc.invert(is_number)).drop_null().to_pylist()
        notes.append(
            f"Warning: column {name!r} is read as text, because it holds {listing(stray, 3)} among its numbers. "
            "Correct those cells, or declare them with missing=."
        )
    elif amounts := text.matching(r"^[-+]?(\p{Sc} ?[\d.,]+|[\d.,]+ ?[%\p{Sc}])$"):
        notes.append(f"Warning: column {name!r} is read as text, because of the unit in {amounts[0]!r}. Remove it.")


def _answers(name: str, text: _Text, changed: dict[str, list[str]]) -> pd.Series:
    """Return the column with each answer in its commonest letter case."""
    values = pc.utf8_normalize(text.values, "NFC")
    folded = pc.utf8_lower(pc.utf8_normalize(values, "NFKC"))
    answers = pc.count_distinct(folded).as_py()
    if answers <= MOST_ANSWERS and answers < pc.count_distinct(values).as_py():
        keys, spellings = folded.to_pylist(), values.to_pylist()
        commonest = {keys[i]: spellings[i] for i in np.argsort(-text.counts, kind="stable")[::-1]}
        values = pa.array([commonest[key] for key in keys], pa.large_string())
        changed["Merged answers that differ only in letter case"].append(name)
    return text.column(values)


def _tidy_categories(name: str, column: pd.Series, gaps: Counter[str], changed: dict[str, list[str]]) -> pd.Series:
    categories = column.cat.categories
    if categories.inferred_type != "string":
        return column
    text = _Text(pd.Series(categories, dtype="str"))
    tidy = _answers(name, text, changed)
    gaps.update(tidy_name(cell) for cell in column[column.isin(categories[tidy.isna()])] if tidy_name(cell))
    positions, kept = pd.factorize(tidy)
    recoded = np.append(positions, -1)[column.cat.codes]
    return pd.Series(pd.Categorical.from_codes(recoded, kept, column.cat.ordered), column.index)
