"""Values that stand for a gap but were not declared: 9 on a question coded 1 to 4, 999 among ages, −9 among counts."""

import re

import numpy as np

from ko_jax.data.column import Column, number_text
from ko_jax.data.findings import Findings, listing

_NINES = [10**digits - less for digits in range(2, 10) for less in range(1, 6)]
_REPEATS = [int(digit * digits) for digit in "78" for digits in range(2, 7)]
HIGH_CODES = frozenset([7, 8, 9, 99.9, 99.99, 999.9, 999.99, *_NINES, *_REPEATS])
LOW_CODES = frozenset([*range(1, 10), *HIGH_CODES])  # With the sign turned.
_GAP_LABEL = re.compile(
    r"^\W*(omitted( or invalid)?|(system )?missing|invalid|no (response|answer)|not (reached|administered|answered)"
    r"|valid skip|logically not applicable|refused)\W*$",
    re.IGNORECASE,
)
HEAP = 3  # Students on one odd value, beyond which it is no accident.


def check_missing_codes(column: Column, declared: str | None, findings: Findings) -> None:
    """Refuse a column whose codes are beyond doubt, and warn of the others."""
    if not column.numeric or column.size < 2:
        return
    values, counts = column.distinct, column.counts
    found = [
        _codes_beyond(values, counts, HIGH_CODES),
        _codes_beyond(-values[::-1], counts[::-1], LOW_CODES, turned=True),
    ]
    if column.value_labels:
        gaps = {value for value, label in column.value_labels.items() if _GAP_LABEL.search(str(label))}
        found.append(([value for value in values.tolist() if value in gaps], True))
    codes = sorted({code for suspects, _ in found for code in suspects})
    if not codes:
        return
    detail = listing(map(number_text, codes))
    rest = values[~np.isin(values, codes)]
    if len(rest):
        detail += f" among values from {rest[0]:.4g} to {rest[-1]:.4g}"
    cure = "Declare gaps with missing={name: [codes]}"
    if any(suspects and clear for suspects, clear in found) and declared not in ("continuous", "nominal"):
        cure += ". If the values are real, give the column the type 'continuous' or 'nominal' in `types`."
        findings.refuse("Undeclared codes for a gap", column.name, detail, cure)
    else:
        findings.warn("Values that may be codes for a gap were taken as real", column.name, detail, cure + ".")


def _codes_beyond(
    values: np.ndarray, counts: np.ndarray, codes: frozenset[float], turned: bool = False
) -> tuple[list[float], bool]:
    """Return the usual codes that stand apart at the top of ascending `values`, and whether they are beyond doubt."""
    first = len(values)
    while first > 1 and values[first - 1] in codes:
        first -= 1
    verdicts = {cut: _verdict(values, counts, cut, turned) for cut in range(first, len(values))}
    cuts = [cut for cut, verdict in verdicts.items() if verdict]
    if not cuts:
        return [], False
    return ((-1 if turned else 1) * values[cuts[0] :]).tolist(), "clear" in verdicts.values()


def _verdict(values: np.ndarray, counts: np.ndarray, cut: int, turned: bool) -> str | None:
    rest, code, students = values[:cut], values[cut], counts[cut:].sum()
    gap, span = code - rest[-1], rest[-1] - rest[0]
    heaped = counts[cut:].max() >= HEAP
    if cut == 1:  # One other value: a tick and a code, or an odd binary.
        return "doubt" if code >= 9 and abs(rest[0]) <= 1 else None
    whole = bool((rest == np.round(rest)).all())
    steps = np.diff(rest)
    if whole and cut <= 12 and (steps == 1).all():  # A question's answers.
        # The thin tail of a count may skip a few values by chance.
        thin_tail = counts[cut - 1] < 0.02 * counts.sum() and students <= max(HEAP, counts[cut - 1])
        if gap >= 20 or (gap >= 4 and not thin_tail):
            return "clear"
        return "doubt" if gap >= 2 and not thin_tail else None
    if turned and rest[-1] <= 0 and gap > np.median(steps) * (cut <= 12):  # The only negative values.
        if code >= 7 and (heaped or gap > span):
            return "clear"
        return "doubt" if heaped and cut > 2 and (gap > 1 or not whole) else None
    if gap <= steps.max():
        return None
    if code >= 9 and (gap > 3 * span or (heaped and (gap > span or (gap > span / 4 and not whole)))):
        return "clear"
    return "doubt" if code >= 9 and (gap > span or (heaped and gap > span / 4)) else None
