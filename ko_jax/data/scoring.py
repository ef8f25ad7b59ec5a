"""Raw answers made into item scores, and the refusal of items that still need it."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ko_jax.data.codes import Code, as_code
from ko_jax.data.metadata import BY_COLUMN, annotate
from ko_jax.data.names import listing, match, nearest
from ko_jax.data.reading import column_names, read
from ko_jax.data.score_rules import BLANK, Verdict, is_key, meaning, stray_codes, verdicts
from ko_jax.data.spec import Names, Source
from ko_jax.errors import InputError

SCHEMES = ("labels", "two-digit")
WORTH = {"wrong": 0.0, "missing": np.nan}


def score(
    data: Source | Sequence[Source],
    items: Names,
    scoring: str | Mapping[str, Any] = "labels",
    *,
    omitted: str = "wrong",
    not_reached: str = "missing",
    **options: Any,
) -> pd.DataFrame:
    """Return the data with its items scored 0, 1, 2, ..., and the account of it in `attrs["notes"]`.

    Args:
        data: As for `read`, which also takes the further `options` (where, key, ...).
        items: Names or shell patterns.
        scoring: "labels" (the file's value labels), "two-digit" (10 to 19 earn 1, 20 to 29 earn 2, 70 to 79 earn 0),
            or a mapping from names and patterns to one of these, to an answer key, or to a map of codes to scores.
            A map may also give a code "omitted", "not_reached" or "missing", and hold the answer key under "key".
        omitted: "wrong" or "missing": what an item counts as that the student saw and left open.
        not_reached: The same for one that the student did not get to.
    """
    for argument, choice in (("omitted", omitted), ("not_reached", not_reached)):
        if choice not in tuple(WORTH):
            raise InputError(f"{argument}={choice!r} must be 'wrong' or 'missing'.")
    worth: dict[Verdict, float] = {"omitted": WORTH[omitted], "not_reached": WORTH[not_reached], "missing": np.nan}
    layout = {name: options[name] for name in ("sheet", "header", "encoding") if name in options}
    frame = read(data, keep_missing=match(items, column_names(data, **layout), "items"), **options)
    attrs, names = frame.attrs, match(items, frame.columns, "items")
    rules, scored, tally = _rules(scoring, names), {}, Counter[Verdict]()
    unexplained: dict[Code, None] = {}
    for item in names:
        positions, values = pd.factorize(frame[item])
        codes, labels = [as_code(value) for value in values], _labels(frame, item)
        lost, declared = (
            [as_code(code) for code in attrs[kind].get(item, ())] for kind in ("blanked_codes", "missing_codes")
        )
        verdict = verdicts(item, rules.get(item), sorted(set(codes), key=str), labels, [*declared, *lost])
        if needed := [code for code in lost if not np.isnan(worth.get(verdict[code], verdict[code]))]:
            raise InputError(
                f"The codes {listing(needed)} of item {item!r} count in its score, but were already read as gaps. "
                "Pass the file's path to ko.score, or read it with ko.read(..., keep_missing=items)."
            )
        mapped = map(as_code, rules[item]) if isinstance(rules.get(item), Mapping) else ()
        explained = {*mapped, *(code for code, label in labels.items() if meaning(label))}
        unexplained |= {
            code: None for code in (*declared, *lost) if verdict[code] == "missing" and code not in explained
        }
        by_value = [*(verdict[code] for code in codes), verdict.get(BLANK, "missing")]  # A gap is at position -1.
        scored[item] = np.array([worth.get(each, each) for each in by_value], float)[positions]
        for each, count in zip(by_value, np.roll(np.bincount(positions + 1, minlength=len(by_value)), -1), strict=True):
            tally[each] += int(count)
    notes = [
        f"Scored {len(rules):,} items. {tally['omitted']:,} omitted answers count as {omitted}, and "
        f"{tally['not_reached']:,} that were not reached as {not_reached}. {tally['missing']:,} other cells are gaps."
    ]
    if unexplained:
        notes.append(
            f"The items' missing codes {listing(unexplained)} have no label that says why, and stay gaps. "
            "If one stands for an omitted answer, give it 'omitted' in a score map."
        )
    if unruled := [item for item in names if item not in rules]:
        notes.append(f"scoring does not name {listing(unruled)}, whose values are taken as scores.")
    # What described the raw codes no longer holds.
    described = {kind: {n: v for n, v in attrs[kind].items() if n not in scored} for kind in BY_COLUMN}
    result = pd.DataFrame({name: scored.get(name, frame[name].array) for name in frame}, frame.index)
    return annotate(result, {**attrs, **described, "labels": attrs["labels"], "notes": [*attrs["notes"], *notes]})


def refuse_unscored(frame: pd.DataFrame, items: Sequence[str]) -> None:
    """Raise where items hold options or codes, which would pass for scores and give a meaningless trait."""
    found: dict[tuple[str, str], list[str]] = {}
    for item in items:
        if problem := _sign_of_raw_answers(frame, item):
            found.setdefault(problem, []).append(item)
    if found:
        parts = []
        for (sign, cure), names in found.items():
            values = sorted(frame[names[0]].dropna().unique().tolist(), key=str)
            parts.append(f"{listing(names, 3)}: {sign} ({names[0]!r} holds {listing(values)}). {cure}.")
        raise InputError(" ".join(["Some items look unscored.", *parts]))


def _sign_of_raw_answers(frame: pd.DataFrame, item: str) -> tuple[str, str] | None:
    column, labels = frame[item], _labels(frame, item)
    meanings = {code: meaning(label) for code, label in labels.items()}
    by_labels = "Pass scoring='labels'"
    if any(map(is_key, labels.values())):
        return "option numbers, with the key starred in the value labels", by_labels
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    if ordered or pd.api.types.is_bool_dtype(column):
        return None
    codes = {as_code(value) for value in column.dropna().unique().tolist()}
    numbers = sorted(code for code in codes if not isinstance(code, str))
    if len(numbers) < len(codes):
        return "text", "Give answer keys or score maps, as in scoring={'q1': 'B', 'q2': {'no': 0, 'yes': 1}}"
    if "right" in meanings.values():
        lost = [meanings.get(as_code(code)) for code in frame.attrs.get("blanked_codes", {}).get(item, ())]
        wrong = [code for code in numbers if meanings.get(code) == "wrong"]
        right = [code for code in numbers if meanings.get(code) == "right"]
        if len(wrong) > 1 or len(right) > 1 or any(code >= 6 for code in numbers) or (right and wrong > right):
            return "codes for right and wrong answers", by_labels
        if "omitted" in lost:
            return "omitted answers that would pass as not given", f"{by_labels}, with omitted='wrong' or 'missing'"
    if not all(float(code).is_integer() for code in numbers):
        return None
    scheme = {*range(10, 16), *range(20, 26), *range(30, 36), *range(70, 80), 96, 98, 99}
    answered = {code for code in numbers if code < 90}
    gapped = any(70 <= code < 80 for code in answered) or {10, 20} <= answered or {11, 21} <= answered
    if gapped and answered <= scheme | {0, 1, 2} and set(numbers) - answered <= scheme:
        return "two-digit codes", f"{by_labels} for a file with value labels, or else scoring='two-digit'"
    unanswered = any(meanings.get(code) in ("omitted", "not_reached", "missing") for code in numbers)
    if unanswered or (len(numbers) <= 12 and stray_codes(numbers)):
        cure = "Declare them with missing=, or say what they earn, as in scoring={'q*': {0: 0, 1: 1, 9: 'omitted'}}"
        return "codes that seem to stand for no answer", cure
    return None


def _labels(frame: pd.DataFrame, item: str) -> dict[Code, str]:
    return {as_code(code): str(label) for code, label in frame.attrs.get("value_labels", {}).get(item, {}).items()}


def _rules(scoring: object, items: list[str]) -> dict[str, Any]:
    """Return each item's rule. A name wins over a pattern, and a pattern over "*"."""
    if isinstance(scoring, str) and scoring in SCHEMES:
        return dict.fromkeys(items, scoring)
    if not isinstance(scoring, Mapping):
        raise InputError(
            f"scoring={scoring!r} must be 'labels', 'two-digit', or a mapping from items to keys or score maps."
            + nearest(str(scoring), SCHEMES)
        )
    rules = {item: scoring[item] for item in items if item in scoring}
    source: dict[str, str] = {}
    for pattern in (each for each in scoring if each not in items and each != "*"):
        for item in match(pattern, items, "scoring (among the items)"):
            if item in source and rules[item] != scoring[pattern]:
                raise InputError(f"scoring gives {item!r} two rules, by {source[item]!r} and {pattern!r}. Keep one.")
            if item not in rules:
                rules[item], source[item] = scoring[pattern], pattern
    return (dict.fromkeys(items, scoring["*"]) if "*" in scoring else {}) | rules
