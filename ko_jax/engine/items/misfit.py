"""PISA's RMSD: how far an item's observed curves lie from those that its parameters give."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ko_jax.engine.items.calibration import Calibration
from ko_jax.engine.model.measurement import GRID

ROWS_AT_ONCE = 8192


class ItemFit(NamedTuple):
    """By item; NaN for a continuous indicator."""

    rmsd: np.ndarray
    by_chance: np.ndarray  # The root mean square that sampling alone gives the RMSD of an item that fits.


def item_fit(calibration: Calibration, responses: np.ndarray, weights: np.ndarray) -> ItemFit:
    """Return √ mean_k ∫ (observed_k(θ) − P_k(θ))² f(θ) dθ, for one trait's calibration.

    Each answer is spread over θ by its student's posterior. Then observed_k is the share of score k at θ, and f is
    the distribution of those who answered the item.
    """
    natural, categories = np.asarray(calibration.natural_parameters), np.asarray(calibration.items.categories)
    counts, squares = np.zeros(natural.shape), np.zeros(natural.shape[:2])
    for first in range(0, len(responses), ROWS_AT_ONCE):
        rows = slice(first, first + ROWS_AT_ONCE)
        mass = posterior_on_grid(np.asarray(calibration.evidence.table[rows]), -(GRID**2) / 2).T * weights[rows]
        squares += mass**2 @ ~np.isnan(responses[rows])
        for score in range(categories.max()):
            counts[..., score] += mass @ (responses[rows] == score)
    # A continuous answer may happen to equal a score; its item is masked below.
    chances, at_node = np.exp(np.minimum(natural, 0)), counts.sum(axis=-1)
    deviation = ((counts - at_node[..., None] * chances) ** 2).sum(axis=-1)
    noise = squares * (chances * (1 - chances)).sum(axis=-1)
    total = at_node.sum(axis=0) * categories
    total = np.where(total > 0, total, np.nan)
    return ItemFit(*(np.sqrt((each / np.maximum(at_node, 1e-30)).sum(axis=0) / total) for each in (deviation, noise)))


def posterior_on_grid(table: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
    """Return each student's posterior, with no value so small that its products are subnormal, and so slow."""
    joint = table + log_prior.astype(table.dtype)
    return softmax(np.maximum(joint - joint.max(axis=1, keepdims=True), -30), axis=1)
