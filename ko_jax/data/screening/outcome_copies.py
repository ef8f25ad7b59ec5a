"""Predictors that repeat the outcome: its near copies, its bands and its fellow plausible values."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from ko_jax.data.column import sample_rows
from ko_jax.data.dataset import ItemBlock, Predictor
from ko_jax.data.ledger import Ledger
from ko_jax.data.screening.correlations import correlations, is_monotone, item_scores

COPY_OF_OUTCOME = 0.95  # The correlation from which a column is taken for the outcome itself.
COPY_OF_ITEMS = 0.9  # Lower, since a score from items is noisy.
CLOSE_TO_OUTCOME = 0.85
FAMILY_CORRELATION = 0.6  # What plausible values of any subject reach.
FAMILY_SIZES = (5, 10, 20)  # As studies ship them.


def stem(name: str) -> str:
    return re.sub(r"\d+", "#", name)


def leave_out_outcome_copies(
    predictors: list[Predictor],
    outcome: np.ndarray | ItemBlock,
    outcome_names: Sequence[str],
    named: Collection[str],
    ledger: Ledger,
) -> None:
    if not predictors:
        return
    responses = outcome.responses if isinstance(outcome, ItemBlock) else outcome
    rows = sample_rows(len(responses))
    scores = item_scores(responses[rows]) if isinstance(outcome, ItemBlock) else responses[rows].T
    values = np.array([predictor.values[rows] for predictor in predictors if predictor.values is not None])
    by_score = np.abs(correlations(values, scores))
    closeness, stems = by_score.max(axis=1), np.array([stem(predictor.name) for predictor in predictors])
    limit = COPY_OF_ITEMS if isinstance(outcome, ItemBlock) else COPY_OF_OUTCOME
    own_stems = [*map(stem, outcome_names)]
    for predictor, own, each, r, kin in zip(predictors, values, by_score, closeness, stems, strict=True):
        # A numbered set, such as math1 to math5, whose members all follow the outcome alike.
        family = closeness[stems == kin]
        alike = predictor.type == "continuous" and family.min() >= FAMILY_CORRELATION and np.ptp(family) < 0.06
        fellow = alike and len(family) + own_stems.count(kin) in FAMILY_SIZES
        derived = r >= limit or (fellow and kin in own_stems) or any(_is_banding(own, s) for s in scores[each > 0.2])
        name, detail = predictor.name, f"correlation {r:.2f}"
        if derived and name not in named:
            ledger.leave_out_unless_named("near copies of the outcome, or derived from it", name, detail)
        elif derived or fellow or r >= CLOSE_TO_OUTCOME:
            cure = "Exclude any that was computed from it, or is a plausible value."
            ledger.warn("Predictors that follow the outcome very closely", name, detail, cure)


def _is_banding(values: np.ndarray, score: np.ndarray) -> bool:
    """Whether the values are a monotone function of the score, as a pass mark or a percentile is."""
    seen = ~np.isnan(values)
    order = np.argsort(score[seen])
    values, score = values[seen][order], score[seen][order]
    return is_monotone(values) and not np.diff(values)[np.diff(score) == 0].any()
