"""Columns that look like predictors and are not: identifiers, weights, design variables and plausible values."""

import re
from collections.abc import Collection
from functools import lru_cache

import numpy as np

from ko_jax.data.column import Column
from ko_jax.data.column_types import MOST_ORDINAL_LEVELS

_UNIT = "stu|stud|student|pupil|person|case|resp|respondent|subject|participant|user|teach|teacher|row|record"
_SCHOOL = re.compile(
    r"^(cnt|new)?_?(sch|schl|school|class|classroom|cluster)_?(id|code|no|nr|num|number|name)$"
    r"|^id_?(sch|school|class)$|(^|_)school_?id($|_)"
)
_MAYBE_SCHOOL = re.compile(r"^(sch|schools?|classroom|cluster|psu|schule|ecole|escuela|scuola)$")
_IDENTIFIER = re.compile(
    rf"^(cnt)?({_UNIT})_?(id|no|nr|num|number|code)$|^id_?({_UNIT}|cntry|grader?|pop|link|tealin)$"
    r"|^(id|cntryid|st_?id_?std|row_?names?|unnamed_\d+|uuid)$"
)
_MAYBE_IDENTIFIER = re.compile(r"(^|_)(id|identifier|uuid)($|_)|^[psu]id$")
_DESIGN = re.compile(
    r"^jk_?c?(zone|rep|indic|unit)|^(w?var_?str(r|at|atum)?|var_?unit|randunit|stratum|strata|idstrat[ei]|repgrp\d)$"
    r"|^(booklet|(book|booklet|quest|form)_?id|id_?book|itadmini|itaccomm\d?)$"
)
_WEIGHT_KIND = "sampling|sample|survey|final|design|senate|house|replicate|rep|base|total|student|school|person"
_WEIGHT = re.compile(
    rf"wgt|^w_(fst|sch)|^(sen|orig|sr|spf|rep|stu|per)wt|^({_WEIGHT_KIND})_?(weights?|wt|w)_?\d*$|^[pf]weight$|^weights$"
)
_MAYBE_WEIGHT = re.compile(r"^(weight|wt|w)$")
_WEIGHT_LABEL = re.compile(rf"\b({_WEIGHT_KIND}) weights?\b|\bweight (factor|adjustment)", re.IGNORECASE)
_BODY = re.compile(r"(^|_)(height|ht|bmi|kg|lbs?|pounds|body|birth)($|_)")
_PLAUSIBLE = re.compile(r"(^|_)pv_?\d|^pv[a-z]+_?\d+$|plausible|^[ab]s[msr][a-z]{3}0[1-5]$|^[mrs]rp(cm|s\d)\d+$")
_PLAUSIBLE_LABEL = re.compile(r"(?i:plausible value)|\d(?i:st|nd|rd|th) PV\b|\bPV ?\d")
_ACHIEVEMENT = re.compile(r"^[ab]s[msr]ibm0\d$|^[ab][sd]d[msr]lowp$")
_ACHIEVEMENT_LABEL = re.compile(r"bench(mark)? reached|too low for estimation", re.IGNORECASE)


def lookalike(column: Column, header: Collection[str], weights: Column | None) -> str | None:
    """Return what a column seems to be, in words that follow "as", or None for an honest predictor."""
    name = _words(column.name)
    if _ACHIEVEMENT.search(name) or _ACHIEVEMENT_LABEL.search(column.label):
        return "derived from achievement scores"
    if is_plausible_value(column):
        return "plausible values"
    if _DESIGN.search(name) or "jackknife" in column.label.lower():
        return "part of the survey's design"
    if is_weight(column, header) or (weights is not None and _follows(column, weights)):
        return "weights"
    if is_school(column) or _is_identifier(column, name):
        return "identifiers"
    return None


def may_be_design(name: str) -> bool:
    """Whether a column is worth reading, by its name, to see if it holds schools or weights."""
    return any(rule.search(_words(name)) for rule in (_SCHOOL, _MAYBE_SCHOOL, _WEIGHT, _MAYBE_WEIGHT))


def is_school(column: Column) -> bool:
    name = _words(column.name)
    if _SCHOOL.search(name) or re.search(r"\b(school|class) id\b", column.label, re.IGNORECASE):
        return True
    if not (_MAYBE_SCHOOL.search(name) and column.size > MOST_ORDINAL_LEVELS and _could_name(column)):
        return False
    # Years of schooling go by the same name, but are small numbers with a heap.
    return not (column.numeric and column.distinct[-1] <= 25 and column.counts.max() > 2.5 * column.counts.mean())


def is_weight(column: Column, header: Collection[str]) -> bool:
    if not column.numeric or not column.size or column.distinct[0] < 0:
        return False
    name = _words(column.name)
    if _WEIGHT.search(name) or _WEIGHT_LABEL.search(column.label):
        return not _BODY.search(f"{name}_{_words(column.label)}")
    # A bare "weight" beside a height is the body's.
    return (
        bool(_MAYBE_WEIGHT.search(name))
        and column.distinct[0] > 0
        and not any(_BODY.search(_words(text)) for text in [column.label, *header])
    )


def is_plausible_value(column: Column) -> bool:
    named = _PLAUSIBLE.search(_words(column.name)) or _PLAUSIBLE_LABEL.search(column.label)
    return bool(named) and column.numeric and column.size > MOST_ORDINAL_LEVELS


def _is_identifier(column: Column, name: str) -> bool:
    if _IDENTIFIER.search(name):
        return True
    if column.size <= MOST_ORDINAL_LEVELS or not _could_name(column):
        return False
    if _MAYBE_IDENTIFIER.search(name) or re.search(r"\b(ID|[Ii]dentifier)\b", column.label):
        return True
    if column.size < len(column.codes):
        return False
    # All distinct: words, or whole numbers that count the rows or rise with them.
    return not column.numeric or np.ptp(column.distinct) < 2 * column.size or bool((np.diff(column.codes) > 0).all())


def _could_name(column: Column) -> bool:
    return column.storage == "text" or (column.whole and bool(np.isfinite(column.distinct).all()))


def _follows(column: Column, weights: Column) -> bool:
    """Whether a column is the weight times one of a few factors, as rescaled and replicate weights are."""
    if not (column.numeric and weights.numeric) or min(column.size, weights.size) <= MOST_ORDINAL_LEVELS:
        return False
    rows = slice(None, None, max(1, len(column.codes) // 200))
    with np.errstate(all="ignore"):
        ratios = np.log(column.values(rows) / weights.values(rows))
    ratios = np.sort(ratios[np.isfinite(ratios)])
    return len(ratios) >= 30 and (np.diff(ratios) > 1e-4).sum() <= 3 and np.ptp(weights.distinct) > 1e-2


@lru_cache(maxsize=8192)
def _words(name: str) -> str:
    """Return a name in lower case, with its words joined by underscores."""
    return re.sub(r"[\W_]+", "_", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)).strip("_").lower()
