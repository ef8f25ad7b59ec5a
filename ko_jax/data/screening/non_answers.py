"""Values whose label says that they are no answer: "No response", or "I don't know" at the end of an ordered list."""

import re

import numpy as np

from ko_jax.data.codes import as_code
from ko_jax.data.column import Column
from ko_jax.data.ledger import Ledger
from ko_jax.data.names import listing

_NO_RESPONSE = re.compile(
    r"^\W*(omitted( or invalid)?|(system )?missing|invalid|no (response|answer)|not (reached|administered|answered)"
    r"|valid skip|logically not applicable|refused)\W*$",
    re.IGNORECASE,
)
_NO_OPINION = re.compile(
    r"(do ?n.?t|do not|can.?t|cannot) (know|remember|say)|prefer not|^\W*(not applicable|does not apply)\W*$", re.I
)
_APPLIES = re.compile(r"\bappl(y|ies|icable)", re.IGNORECASE)  # On such a scale, "Does not apply" is one end.


def no_opinion(column: Column) -> np.ndarray:
    """Return which distinct values are answers outside the order. One in mid-list was put there as a midpoint."""
    outside = _labelled(column, _NO_OPINION)
    if not column.numeric or (_labelled(column, _APPLIES) & ~outside).any():
        return np.zeros(column.size, bool)
    return np.logical_and.accumulate(outside) | np.logical_and.accumulate(outside[::-1])[::-1]


def blank_non_answers(column: Column, declared: str | None, ledger: Ledger, *, may_be_nominal: bool) -> Column:
    """Return the column with gaps for its non-answers. Beside just two answers, "I don't know" can be a third."""
    if not column.value_labels or declared == "nominal":
        return column
    cure = "To keep them as answers, give a predictor the type 'nominal'."
    for is_opinion, what in enumerate(("no response", "outside the order, such as 'I don't know'")):
        found = no_opinion(column) if is_opinion else _labelled(column, _NO_RESPONSE)
        if found.any() and not (is_opinion and may_be_nominal and not declared and (~found).sum() <= 2):
            labels = np.array(column.level_names())[found]
            shown = [f"{listing([code])} {label}" for code, label in zip(column.distinct[found], labels, strict=True)]
            detail = f"{', '.join(shown)}: {column.counts[found].sum():,} cells"
            ledger.note(f"Read as gaps the values labelled as {what}", column.name, detail, cure)
            column = column.keeping(~found)
    return column


def _labelled(column: Column, pattern: re.Pattern[str]) -> np.ndarray:
    """Return which distinct values have a label that fits."""
    codes = [code for code, label in column.value_labels.items() if pattern.search(label)]
    if column.numeric:
        return np.isin(column.distinct, [code for code in codes if not isinstance(code, str)])
    return np.array([bool(codes) and as_code(word) in codes for word in column.distinct], bool)
