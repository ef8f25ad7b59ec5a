"""Gaps that follow a rule: filter questions, and pairs of predictors that are hardly seen together."""

from collections import Counter

import numpy as np

from ko_jax.data.column import Column, recode
from ko_jax.data.dataset import Predictor
from ko_jax.data.findings import Findings, counted, quoted
from ko_jax.data.limits import MOST_LEVELS
from ko_jax.data.screening import to_predictor

CHUNK_ROWS = 20_000
FEWEST_TOGETHER = 10
FEWEST_FILTERED = 20
STRAY_SHARE = 0.03  # Of those who were to skip a question, as many may have answered it.
ASKED_SHARE = 0.5  # Of those who were asked, at least as many answered.


def resolve_gap_patterns(predictors: list[Predictor], findings: Findings) -> list[Predictor]:
    """Merge each filter question with its follow-up, and report the patterns that cannot be repaired.

    A follow-up's gaps tell the filter from its knockoff, which voids the error bound for that predictor.
    """
    seen = np.array([_seen(predictor) for predictor in predictors])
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
            findings.note("Constant wherever another predictor is observed", predictors[j].name, quoted(others, 3))
    for k, j in enumerate(gappy.tolist()):
        if others := [predictors[i].name for i in np.flatnonzero(together[:j, k] < FEWEST_TOGETHER)]:
            findings.warn(
                "Predictors that are never or hardly observed together",
                predictors[j].name,
                f"with {quoted(others, 3)}",
                "Their relation cannot be learnt from the data, so one may be selected in place of the other.",
            )
    return _merge_filters(predictors, filters, findings)


def _seen(predictor: Predictor) -> np.ndarray:
    if predictor.indicators:
        return ~np.isnan(predictor.indicators.responses).all(axis=1)
    return ~np.isnan(_values(predictor))


def _values(predictor: Predictor) -> np.ndarray:
    assert predictor.values is not None
    return predictor.values


def _count_together(
    predictors: list[Predictor], seen: np.ndarray, gappy: np.ndarray, discrete: list[int]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Count the students seen on each gappy predictor: by predictor, and by level with the level's size last."""
    sizes = [len(predictors[j].levels) for j in discrete]
    counts = np.zeros((len(predictors) + sum(sizes), len(gappy) + 1))
    for start in range(0, seen.shape[1], CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        at_level = [_values(predictors[j])[rows] == np.arange(k)[:, None] for j, k in zip(discrete, sizes, strict=True)]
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
    predictors: list[Predictor], filters: dict[int, dict[int, np.ndarray]], findings: Findings
) -> list[Predictor]:
    result: list[Predictor | None] = list(predictors)
    parts = Counter([*filters, *(k for follow_ups in filters.values() for k in follow_ups)])
    for j, follow_ups in filters.items():
        (k, asked), *more = follow_ups.items()
        question, follow_up = predictors[j], predictors[k]
        plain = not follow_up.indicators and all(p.group == p.name for p in (question, follow_up))
        free = all(p.name != f"{question.name}+{follow_up.name}" != p.group for p in predictors)
        simple = plain and free and not more and parts[j] == parts[k] == 1
        if simple and (merged := _merge(question, follow_up, asked, findings)):
            result[j], result[k] = merged, None
        else:
            findings.warn(
                "Filter questions, for which the error bound does not hold",
                question.name,
                f"decides who has {quoted((predictors[k].name for k in follow_ups), 5)}",
                "Put each in `adjust`, or exclude its follow-ups.",
            )
    return [predictor for predictor in result if predictor]


def _merge(question: Predictor, follow_up: Predictor, asked: np.ndarray, findings: Findings) -> Predictor | None:
    """Return one nominal predictor with a level for each path through the two questions."""
    first, (second, answers) = _values(question), _answers(follow_up)
    codes, names, strays = np.full(len(first), -1), list[str](), 0
    for level, level_name in enumerate(question.levels):
        here, path = first == level, f"{question.name}={level_name}"
        if asked[level]:
            if asked.sum() == 1:  # An answer to the follow-up implies this level.
                here |= np.isnan(first)
            here &= ~np.isnan(second)
            codes[here] = len(names) + second[here]
            names += [f"{path}, {follow_up.name}{answer}" for answer in answers]
        else:
            codes[here] = len(names)
            names.append(path)
            strays += int((here & ~np.isnan(second)).sum())
    if len(names) > MOST_LEVELS:
        return None
    name = f"{question.name}+{follow_up.name}"
    label = "; ".join(filter(None, (question.label, follow_up.label)))
    column = Column(name, recode(codes, np.arange(len(names))), np.array(names, dtype=object), "text", label)
    if merged := to_predictor(column.take(np.arange(len(codes))), "nominal", name, findings):
        what = "Filter questions were merged with their follow-up into one nominal predictor"
        detail = f"into {name!r}" + ("" if follow_up.levels else ", in thirds")
        findings.note(what, question.name, f"into {name!r}")
        findings.note(
            what, follow_up.name, detail + (f", ignoring {counted(strays, 'stray answer')}" if strays else "")
        )
    return merged


def _answers(follow_up: Predictor) -> tuple[np.ndarray, list[str]]:
    """Return a follow-up's codes and what they say. A continuous one is cut into thirds."""
    values = _values(follow_up)
    if follow_up.levels:
        return values, [f"={level}" for level in follow_up.levels]
    cuts = np.unique(np.nanquantile(values, [1 / 3, 2 / 3], method="lower"))
    codes = np.where(np.isnan(values), np.nan, np.searchsorted(cuts, values))
    return codes, [f" up to {cut:.6g}" for cut in cuts] + [f" above {cuts[-1]:.6g}"]
