"""Predictors that repeat one another, or the outcome."""

import re
from collections import defaultdict
from collections.abc import Collection

import numpy as np

from ko_jax.data.column import Column, sample_rows
from ko_jax.data.dataset import Indicators, Predictor
from ko_jax.data.findings import Findings

COPY_OF_OUTCOME = 0.95  # The correlation from which a column is taken for the outcome itself.
COPY_OF_ITEMS = 0.9  # Lower, since a score from items is noisy.
CLOSE_TO_OUTCOME = 0.85
FAMILY_CORRELATION = 0.6  # What plausible values of any subject reach.
FEWEST_PAIRS = 20


def correlations(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Correlate each row of `left` with each of `right` over the cells that both have; 0 where those are too few."""
    (x, has_x), (y, has_y) = _standardised(left), _standardised(right)
    pairs = has_x @ has_y.T
    count = np.maximum(pairs, 1)
    sum_x, sum_y = x @ has_y.T, has_x @ y.T
    spread = ((x * x) @ has_y.T - sum_x**2 / count) * (has_x @ (y * y).T - sum_y**2 / count)
    usable = (pairs >= FEWEST_PAIRS) & (spread > 1e-2)
    return np.where(usable, (x @ y.T - sum_x * sum_y / count) / np.sqrt(np.where(usable, spread, 1)), 0)


def _standardised(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    seen = ~np.isnan(values)
    count = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    filled = np.where(seen, values, 0)
    centred = (filled - filled.sum(axis=1, keepdims=True) / count) * seen
    sd = np.sqrt((centred**2).sum(axis=1, keepdims=True) / count)
    return (centred / np.where(sd > 0, sd, 1)).astype(np.float32), seen.astype(np.float32)


def leave_out_duplicates(
    predictors: list[Predictor], columns: dict[str, Column], named: Collection[str], findings: Findings
) -> None:
    """Of columns that are one another recoded, keep a control, else a group's member, else the fullest."""
    order = sorted(
        predictors,
        key=lambda p: (p.group is not None, p.group == p.name, p.name not in named, -columns[p.name].observed),
    )
    if len(order) < 2:
        return
    ranked = [columns[predictor.name] for predictor in order]
    rows = sample_rows(len(ranked[0].codes))
    codes = np.array([column.codes[rows] for column in ranked])
    ranks = np.where(codes < 0, np.nan, codes)
    sizes = np.array([column.size for column in ranked])
    nominal = np.array([p.type == "nominal" or not c.numeric for p, c in zip(order, ranked, strict=True)])
    # Unordered levels may be recoded in any order, which no correlation shows.
    unordered = (nominal[:, None] | nominal) & (sizes[:, None] == sizes) & (sizes > 2)
    suspects = (np.abs(correlations(ranks, ranks)) > 0.99) | unordered
    for later, earlier in zip(*np.nonzero(np.tril(suspects, -1)), strict=True):
        copy, original = order[later], order[earlier]
        # A user who puts x and its square in one group, or among the controls, wants both.
        wanted = copy.group == original.group and copy.type == original.type == "continuous"
        if wanted or {copy.name, original.name} & findings.left_out:
            continue
        if _is_recoding(ranked[later], ranked[earlier], any_order=unordered[later, earlier]):
            findings.leave_out("as duplicates", copy.name, f"of {original.name!r}")


def _is_recoding(copy: Column, original: Column, any_order: bool) -> bool:
    for rows in (slice(200), slice(None)):  # The first rows settle most pairs.
        a, b = copy.codes[rows].astype(np.int64), original.codes[rows]
        pairs = np.unique((a * original.size + b)[(a >= 0) & (b >= 0)])
        a, b = np.divmod(pairs, original.size)
        if not len(pairs) == len(np.unique(a)) == len(np.unique(b)):
            return False
    return (any_order or _monotone(b)) and (copy.seen & original.seen).sum() >= 0.9 * copy.observed


def _monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps >= 0).all() or (steps <= 0).all())


def leave_out_outcome_copies(
    predictors: list[Predictor], outcome: np.ndarray | Indicators, named: Collection[str], findings: Findings
) -> None:
    """Leave out near copies of the outcome, its bands and its fellow plausible values, unless they were named."""
    if not predictors:
        return
    responses = outcome.responses if isinstance(outcome, Indicators) else outcome
    rows = sample_rows(len(responses))
    scores = _item_scores(responses[rows]) if isinstance(outcome, Indicators) else responses[rows].T
    values = np.array([predictor.values[rows] for predictor in predictors if predictor.values is not None])
    by_score = np.abs(correlations(values, scores))
    closeness = by_score.max(axis=1)
    fellows = _score_families(predictors, closeness)
    limit = COPY_OF_ITEMS if isinstance(outcome, Indicators) else COPY_OF_OUTCOME
    for predictor, own, each, r in zip(predictors, values, by_score, closeness, strict=True):
        name, detail = predictor.name, f"correlation {r:.2f}"
        derived = r >= limit or name in fellows or any(_is_banding(own, score) for score in scores[each > 0.2])
        if derived and name not in named:
            cure = "Name one in `predictors` to keep it."
            findings.leave_out("as near copies of the outcome, or derived from it", name, detail, cure)
        elif derived or r >= CLOSE_TO_OUTCOME:
            cure = "Exclude any that was computed from it."
            findings.warn("Predictors that follow the outcome very closely", name, detail, cure)


def is_total(column: Column, parts: list[Column]) -> bool:
    """Whether a column is the sum or the mean of the parts."""
    rows = sample_rows(len(column.codes))
    scores = _item_scores(np.column_stack([part.values(rows) for part in parts]))
    return bool(correlations(column.values(rows)[None], scores).max() > 0.99)


def _item_scores(responses: np.ndarray) -> np.ndarray:
    """Return the scores that users compute: the sum, the mean, and the mean against each item's average."""
    seen = ~np.isnan(responses)
    filled = np.where(seen, responses, 0).astype(float)
    total, answered = filled.sum(axis=1), np.maximum(seen.sum(axis=1), 1)
    expected = seen @ (filled.sum(axis=0) / np.maximum(seen.sum(axis=0), 1))
    return np.array([total, total / answered, (total - expected) / answered])


def _is_banding(values: np.ndarray, score: np.ndarray) -> bool:
    """Whether the values are a monotone function of the score, as a pass mark or a percentile is."""
    seen = ~np.isnan(values)
    order = np.argsort(score[seen])
    values, score = values[seen][order], score[seen][order]
    return _monotone(values) and not np.diff(values)[np.diff(score) == 0].any()


def _score_families(predictors: list[Predictor], closeness: np.ndarray) -> set[str]:
    """Return the numbered sets, such as math2 to math5, whose members all follow the outcome alike."""
    families: dict[str, dict[str, float]] = defaultdict(dict)
    for predictor, r in zip(predictors, closeness, strict=True):
        if predictor.type == "continuous":
            families[re.sub(r"\d+", "#", predictor.name)][predictor.name] = r
    return {
        name
        for stem, family in families.items()
        if len(family) in (4, 5, 9, 10, 19, 20) and len(stem) > 2  # Studies ship 5, 10 or 20; one may be the outcome.
        if (least := min(family.values())) >= FAMILY_CORRELATION and max(family.values()) - least < 0.06
        for name in family
    }
