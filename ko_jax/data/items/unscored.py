"""Items that still hold options or codes, which would pass for scores and give a meaningless trait."""

from collections.abc import Collection
from typing import Any

from ko_jax.data.codes import as_code
from ko_jax.data.column import Column
from ko_jax.data.items.score_rules import CREDIT, NO_ANSWER, is_key, meaning
from ko_jax.data.ledger import Ledger
from ko_jax.data.names import listing
from ko_jax.data.screening.far_values import far_values

TWO_DIGIT = {0, 1, 2, *range(10, 16), *range(20, 26), *range(30, 36), *range(70, 80), 96, 98, 99}


def refuse_unscored(column: Column, blanked: Collection[Any], ledger: Ledger) -> None:
    """`blanked` holds the codes that were read as gaps."""
    if problem := _sign_of_raw_answers(column, blanked):
        ledger.refuse(
            f"Items that look unscored, having {problem[0]}", column.name, listing(column.distinct), problem[1]
        )


def _sign_of_raw_answers(column: Column, blanked: Collection[Any]) -> tuple[str, str] | None:
    meanings, by_labels = {code: meaning(label) for code, label in column.value_labels.items()}, "Pass scoring='labels'"
    if any(map(is_key, column.value_labels.values())):
        return "option numbers, with the key starred in the value labels", f"{by_labels}."
    if column.storage == "text":
        return "text", "Give answer keys or score maps, as in scoring={'q1': 'B', 'q2': {'no': 0, 'yes': 1}}."
    if column.storage == "ordered" or not column.whole:
        return None
    codes = set(column.distinct.tolist())
    if "wrong" in meanings.values() or "right" in meanings.values():
        credits = [CREDIT.index(kind) for code in sorted(codes) if (kind := meanings.get(code)) in CREDIT]
        ends = [credit for credit in credits if CREDIT[credit] != "partial"]
        if credits != sorted(credits) or len(set(ends)) < len(ends) or max(codes) >= 6:
            return "codes for right and wrong answers", f"{by_labels}."
        if any(meanings.get(as_code(code)) == "omitted" for code in blanked):
            return "omitted answers that would pass as not given", f"{by_labels}, with omitted='wrong' or 'missing'."
    # Scores and measurements run on from small numbers or spread over many; these codes leap from ten to ten.
    leaps = len({code // 10 for code in codes if code < 90}) > 1 and not codes & {*range(3, 10)}
    if codes <= TWO_DIGIT and leaps and any(10 <= code < 80 for code in codes):
        return "two-digit codes", f"{by_labels} for a file with value labels, or else scoring='two-digit'."
    far = None if column.many_valued else far_values(column)
    if (far and (far.certain or (~far.mask).sum() <= 4)) or any(meanings.get(code) in NO_ANSWER for code in codes):
        cure = "Declare them with missing=, or say what they earn, as in scoring={'q*': {0: 0, 1: 1, 9: 'omitted'}}."
        return "codes that seem to stand for no answer", cure
    return None
