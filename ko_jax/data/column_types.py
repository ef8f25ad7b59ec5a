"""Whether a column can be used at all, and as which type."""

import re

import numpy as np

from ko_jax.data.column import Column, as_number
from ko_jax.data.findings import Findings, quoted

MOST_ORDINAL_LEVELS = 11  # A rating from 0 to 10.
MOST_UNEVEN_LEVELS = 7  # Midpoints of bands, such as 5, 18, 60 and 150 books.
LARGEST_VALUE = 1e15  # Its square still fits in float32.
_NO_ANSWER = re.compile(r"do(n.?t| not) know|not applicable|does not apply|prefer not", re.IGNORECASE)
_UNORDERED_NAME = re.compile(r"(^|[\W_])(race|ethnic(ity)?|region|religion|marital|country|province)($|[\W_])", re.I)


def infer_type(column: Column) -> str:
    """Judge by the number of values and their spacing, so that a change of unit changes nothing."""
    if column.size <= 2:
        return ("empty", "constant", "binary")[column.size]
    if column.storage == "ordered":
        return "ordinal"
    if column.storage != "number":
        return "nominal"
    if column.size <= MOST_UNEVEN_LEVELS or (column.size <= MOST_ORDINAL_LEVELS and _on_a_grid(column.distinct)):
        return "ordinal"
    return "continuous"


def predictor_type(column: Column, declared: str | None, findings: Findings) -> str:
    """Return the declared or inferred type of a column with two values or more."""
    name = column.name
    if declared == "binary" and column.size > 2:
        cure = "Give it another type, or declare the extra values with `missing`."
        findings.refuse("Declared binary, but with more than two values", name, quoted(column.level_names(), 5), cure)
    elif declared == "continuous" or (declared == "ordinal" and column.size > 2):
        require_numbers(column, findings)
    kind = declared or infer_type(column)
    if kind != "continuous" and column.size == 2:
        return "binary"
    if not declared and column.storage == "number":
        kind = _heed_labels(column, kind, findings)
    elif not declared and kind == "nominal":
        cure = "If the levels have an order, make it an ordered Categorical, or code it 1, 2, 3."
        findings.note("Treated as nominal, having no known order", name, cure=cure)
    if kind == "ordinal":
        doubt_non_answers(column, findings)
    return kind


def require_numbers(column: Column, findings: Findings) -> None:
    if not column.numeric:
        cure = "Make it an ordered Categorical, or code it 1, 2, 3."
        findings.refuse("Text with no known order", column.name, quoted(column.distinct, 5), cure)


def check_cells(column: Column, declared: str | None, findings: Findings) -> None:
    """Refuse dates and other objects, infinities, and numbers mixed with stray words."""
    name = column.name
    if column.storage == "unusable":
        cure = "Turn it into numbers, such as an age, or exclude it."
        findings.refuse("Dates or other objects", name, quoted(column.distinct[:1]), cure)
    elif column.numeric:
        if column.size and (largest := max(-column.distinct[0], column.distinct[-1])) > LARGEST_VALUE:
            cure = "Set such cells to missing, or rescale the column."
            findings.refuse("Infinite or enormous values", name, f"{largest:.3g}", cure)
    elif declared not in ("nominal", "binary") and (strays := stray_words(column)):
        cure = "Declare gaps with missing=[words], correct the cells, or give it the type 'nominal' in `types`."
        findings.refuse("Numbers mixed with words", name, quoted(strays, 5), cure)


def stray_words(column: Column) -> list[str]:
    """Return the words of a text column that is mostly numbers."""
    if column.storage != "text":
        return []
    is_word = np.isnan([as_number(word) for word in column.distinct])
    mostly = column.counts[is_word].sum() <= column.observed / 2 or (~is_word).sum() > 2 * is_word.sum()
    return list(column.distinct[is_word]) if mostly else []


def doubt_non_answers(column: Column, findings: Findings) -> None:
    if found := _non_answers(column):
        cure = "Declare them with `missing`, or make a predictor 'nominal' in `types`."
        findings.warn("Answers outside the order were ranked with the others", column.name, quoted(found), cure)


def _heed_labels(column: Column, kind: str, findings: Findings) -> str:
    """Correct or doubt the type of a column of numbers by what its name and its labels say."""
    cure = "Change this with `types`."
    if column.size - len(_non_answers(column)) <= 2:
        findings.note("Treated as nominal, for an answer such as 'I don't know'", column.name, cure=cure)
        return "nominal"
    labelled = bool(column.value_labels) and all(value in column.value_labels for value in column.distinct.tolist())
    if kind == "continuous" and labelled and column.measure not in ("scale", "ordinal"):
        findings.note("Treated as nominal, being many codes that each have a label", column.name, cure=cure)
        return "nominal"
    if column.whole and _UNORDERED_NAME.search(column.name):
        findings.warn("Taken as ordered, though the name suggests unordered codes", column.name, cure=cure)
    elif kind == "ordinal" and column.measure == "nominal":
        findings.note("Treated as ordinal, though the file marks it as nominal", column.name, cure=cure)
    return kind


def _non_answers(column: Column) -> list[str]:
    return [level for level in column.level_names() if _NO_ANSWER.search(level)] if column.value_labels else []


def _on_a_grid(distinct: np.ndarray) -> bool:
    """Whether the values are evenly spaced, but for rounding and a few unused steps."""
    with np.errstate(all="ignore"):
        steps = np.diff(distinct)
        steps = steps / steps.min()
        return bool((np.abs(steps - np.round(steps)) < 0.08).all() and steps.sum() < 2 * len(distinct))
