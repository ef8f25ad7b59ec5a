"""The terms that mean the same in two results, as combinations of each one's own."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ko_jax.record import FitRecord

UNNAMED_LEVELS = re.compile(r" or \d+ others$")  # Two pools of this name need not hold the same answers.


class CommonTerms(NamedTuple):
    table: pd.DataFrame  # By term: predictor, comparison.
    weights: tuple[np.ndarray, np.ndarray]  # For each result: (common terms, its own).
    left_out: list[str]  # What could not be compared, and why.


class _Coding(NamedTuple):
    """How one result codes one predictor."""

    type: str
    effects: dict[str, np.ndarray]  # By level, against the first, as weights on all terms. A slope has the level "".
    names: dict[tuple[str, str], str]  # Each term's, by its level and the one against which it counts.


def _codings(record: FitRecord) -> dict[str, _Coding]:
    codings, unit = dict[str, _Coding](), np.eye(len(record.terms))
    terms = record.terms[["level", "against"]].assign(predictor=record.coefficients["predictor"])
    for (term, level, against, predictor), own in zip(terms.itertuples(), unit, strict=True):
        coding = codings.setdefault(predictor, _Coding(record.predictors["type"][predictor], {against: 0 * own}, {}))
        coding.effects[level] = coding.effects[against] + own
        coding.names[level, against] = term
    return codings


def _pairs(first: _Coding, second: _Coding) -> tuple[list[tuple[str, str]], str]:
    """Return the common levels that are set against each other, and the sign that joins a level to its term."""
    ordinal = next((coding for coding in (first, second) if coding.type == "ordinal"), None)
    levels = [
        level
        for level in (ordinal or first).effects
        if level in first.effects and level in second.effects and not UNNAMED_LEVELS.search(level)
    ]
    if ordinal:
        return list(zip(levels[1:], levels, strict=False)), ">="
    return [(level, levels[0]) for level in levels[1:]], "="


def common_terms(first: FitRecord, second: FitRecord, names: tuple[str, str]) -> CommonTerms:
    """Set each level against the first common one, in the order of `first`, or an ordinal's against the one before."""
    codings, rows, left_out = (_codings(first), _codings(second)), [], []
    for predictor in codings[0] | codings[1]:
        if lacking := [name for name, own in zip(names, codings, strict=True) if predictor not in own]:
            left_out.append(
                f"{predictor!r}, which is not in the model of {lacking[0]}, so that the other effects are not "
                "adjusted for it there (exclude= leaves it out of both)"
            )
            continue
        ours, theirs = codings[0][predictor], codings[1][predictor]
        if ours.type != theirs.type and {ours.type, theirs.type} & {"continuous", "scale"}:
            left_out.append(
                f"{predictor!r}, which is {ours.type} for {names[0]} and {theirs.type} for {names[1]} (types= gives "
                "it one type)"
            )
        elif ours.type in ("continuous", "scale"):
            rows.append((ours.names["", ""], predictor, "", ours.effects[""], theirs.effects[""]))
        else:
            pairs, sign = _pairs(ours, theirs)
            for level, against in pairs:
                own_name = ours.names.get((level, against)) if sign == "=" else None
                weights = ours.effects[level] - ours.effects[against], theirs.effects[level] - theirs.effects[against]
                rows.append((own_name or f"{predictor}{sign}{level}", predictor, f"{level} vs {against}", *weights))
            compared = {level for pair in pairs for level in pair}
            if rest := [level for level in ours.effects | theirs.effects if level not in compared]:
                cause = (
                    "which are absent or merged in one group" if pairs else "since fewer than two are in both groups"
                )
                left_out.append(f"the levels of {predictor!r} {cause} ({', '.join(map(repr, rest))})")
    table = pd.DataFrame([row[:3] for row in rows], columns=["term", "predictor", "comparison"]).set_index("term")
    return CommonTerms(table, (np.array([row[3] for row in rows]), np.array([row[4] for row in rows])), left_out)
