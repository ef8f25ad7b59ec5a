"""Gaps that follow a rule: filter questions, and pairs of predictors that are hardly seen together."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np

from ko_jax.data.column import Column, recode
from ko_jax.data.dataset import Predictor
from ko_jax.data.ledger import Ledger
from ko_jax.data.limits import MOST_LEVELS
from ko_jax.data.names import listing
from ko_jax.data.screening.predictors import to_predictor
from ko_jax.notes import counted

CHUNK_ROWS = 20_000
FEWEST_TOGETHER = 10
FEWEST_FILTERED = 20
STRAY_SHARE = 0.03  # Of those who were to skip a question, as many may have answered it.
ASKED_SHARE = 0.5  # Of those who were asked, at least as many answered.
NO_QUESTION = re.compile("grade|wave|year|cohort|cycle|form|country|cnt|version|mode", re.IGNORECASE)


def resolve_gap_patterns(predictors: list[Predictor], ledger: Ledger) -> list[Predictor]:
    """Merge each filter question with its follow-up, and report the patterns that cannot be repaired.

    A follow-up's gaps tell the filter from its knockoff, which voids the error bound for that predictor.
    """
    seen = np.array([~np.isnan(predictor.columns).all(axis=0) for predictor in predictors])
    gappy = np.flatnonzero(~seen.all(axis=1))
    if not len(gappy):
        return predictors
    discrete = [j for j, predictor in enumerate(predictors) if predictor.levels]
    together, by_level = _count_together(predictors, seen, gappy, discrete)
    filters: dict[int, dict[int, np.ndarray]] = {}
    for j, answered in zip(discrete, by_level, strict=True):
        found = _follow_ups(predictors[j], answered[:, :-1], answered[:, -1])
        if found and predictors[j].group is not None:  # Gaps may depend on a control: it has no knockoff.
            filters[j] = {int(gappy[k]): asked for k, asked in found.items()}
        alone = ((answered[:, :-1] > 0).sum(axis=0) == 1) & (together[j] >= FEWEST_TOGETHER)
        if others := [predictors[gappy[k]].name for k in np.flatnonzero(alone) if k not in found]:
            ledger.note("Constant wherever another predictor is observed", predictors[j].name, listing(others, 3))
    for k, j in enumerate(gappy.tolist()):
        if others := [predictors[i].name for i in np.flatnonzero(together[:j, k] < FEWEST_TOGETHER)]:
            ledger.warn(
                "Predictors that are never or hardly observed together",
                predictors[j].name,
                f"with {listing(others, 3)}",
                "Their relation cannot be learnt from the data, so one may be selected in place of the other.",
            )
    return _merge_filters(predictors, filters, ledger)


def _count_together(
    predictors: list[Predictor], seen: np.ndarray, gappy: np.ndarray, discrete: list[int]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Count the students seen on each gappy predictor: by predictor, and by level with the level's size last."""
    sizes = [len(predictors[j].levels) for j in discrete]
    counts = np.zeros((len(predictors) + sum(sizes), len(gappy) + 1))
    for start in range(0, seen.shape[1], CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        at_level = [
            predictors[j].columns[:, rows] == np.arange(k)[:, None] for j, k in zip(discrete, sizes, strict=True)
        ]
        left = np.concatenate([seen[:, rows], *at_level], dtype=np.float32)
        counts += left @ np.concatenate([left[gappy], np.ones_like(left[:1])]).T
    together, *by_level, _ = np.split(counts, np.cumsum([len(predictors), *sizes]))
    return together[:, :-1], by_level


def _follow_ups(question: Predictor, answered: np.ndarray, students: np.ndarray) -> dict[int, np.ndarray]:
    """Return the gappy predictors that only some answers to `question` lead to, each with those answers."""
    share = answered / students[:, None]
    skipped, asked = share <= STRAY_SHARE, share >= ASKED_SHARE
    filtered = (skipped | asked).all(axis=0) & asked.any(axis=0) & (students @ skipped >= FEWEST_FILTERED)
    return {int(k): asked[:, k] for k in np.flatnonzero(filtered)}


def _merge_filters(
    predictors: list[Predictor], filters: dict[int, dict[int, np.ndarray]], ledger: Ledger
) -> list[Predictor]:
    result: list[Predictor | None] = list(predictors)
    parts = Counter([*filters, *(k for follow_ups in filters.values() for k in follow_ups)])
    for j, follow_ups in filters.items():
        (k, asked), *more = follow_ups.items()
        question, follow_up = predictors[j], predictors[k]
        # A filter sends one of its answers on to one discrete question. A grade or a wave sends nobody.
        routes = asked.sum() == 1 and not more and parts[j] == parts[k] == 1 and not NO_QUESTION.search(question.name)
        plain = follow_up.levels and all(p.group == p.name for p in (question, follow_up))
        free = all(p.name != f"{question.name}+{follow_up.name}" != p.group for p in predictors)
        if routes and plain and free and (merged := _merge(question, follow_up, int(asked.argmax()), ledger)):
            result[j], result[k] = replace(merged, position=question.position), None
        else:
            ledger.warn(
                "Predictors that decide who has a value of others, so that the error bound does not hold for them",
                question.name,
                listing(predictors[k].name for k in follow_ups),
                "Put each in `adjust`, or exclude the others.",
            )
    return [predictor for predictor in result if predictor]


def _merge(question: Predictor, follow_up: Predictor, asked: int, ledger: Ledger) -> Predictor | None:
    """Return one nominal predictor with a level for each path through the two questions."""
    (first,), (second,) = question.columns, follow_up.columns
    names = [f"{question.name}={level}" for level in question.levels]
    names += [f"{names[asked]}, {follow_up.name}={level}" for level in follow_up.levels]
    if len(names) - 1 > MOST_LEVELS:
        return None
    went_on = (first == asked) | np.isnan(first)  # An answer to the follow-up implies the level that leads to it.
    codes = np.nan_to_num(np.where(went_on, len(question.levels) + second, first), nan=-1).astype(int)
    name, label = f"{question.name}+{follow_up.name}", "; ".join(filter(None, (question.label, follow_up.label)))
    column = Column(name, recode(codes, np.arange(len(names))), np.array(names, dtype=object), "text", label)
    if merged := to_predictor(column.keeping(), "nominal", name, ledger):
        what = "Filter questions were merged with their follow-up into one nominal predictor"
        strays = int((~went_on & ~np.isnan(second)).sum())
        ledger.note(what, question.name, f"into {name!r}")
        ignored = f", ignoring {counted(strays, 'stray answer')}" * bool(strays)
        ledger.note(what, follow_up.name, f"into {name!r}{ignored}")
    return merged
