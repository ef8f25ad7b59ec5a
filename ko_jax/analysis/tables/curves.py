"""Each predictor's effect as a function of its value, in the model that has every term and every bend."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ko_jax import engine
from ko_jax.analysis.arrays import engine_order
from ko_jax.analysis.estimation import Estimation
from ko_jax.data.dataset import Predictor

INNER = (0.1, 0.9)  # A turn counts between these quantiles of a continuous predictor.
COMMON = (0.05, 0.95)  # An ordinal's levels beyond these quantiles are too rare to stand for it.
SCALE_QUANTILES = {0.02: -2.05, 0.1: -1.28, 0.9: 1.28, 0.98: 2.05}


class Curve(NamedTuple):
    predictor: Predictor
    own: np.ndarray  # Its places among the terms and the bends.
    size: int  # Their number.
    spread: np.ndarray  # By level of a categorical predictor: one over the rise of its term.
    mean: float  # A continuous predictor's term is (value − mean) / sd. A scale's values are in its SDs.
    sd: float

    @property
    def is_continuous(self) -> bool:
        return self.predictor.type in ("continuous", "scale")

    @property
    def answers(self) -> np.ndarray:
        assert self.predictor.values is not None
        return self.predictor.values[~np.isnan(self.predictor.values)]

    def quantiles(self, *shares: float) -> np.ndarray:
        if self.predictor.values is None:
            return np.array([SCALE_QUANTILES[share] for share in shares])
        return np.quantile(self.answers, shares, method="linear" if self.is_continuous else "inverted_cdf")

    def common_levels(self, least_apart: int) -> tuple[int, int]:
        low, high = self.quantiles(*COMMON).astype(int)
        return (low, high) if high - low >= least_apart else (0, self.own.size)

    @property
    def landmarks(self) -> np.ndarray:
        """A low, a middle and a high value. An effect turns if it is highest or lowest at the middle one."""
        if not self.is_continuous:
            low, high = self.common_levels(2)
            return np.array([low, (low + high) // 2, high])
        low, high = self.quantiles(*INNER)
        return np.linspace(low, high, 3) if low < high else np.linspace(self.answers.min(), self.answers.max(), 3)

    def at(self, values: np.ndarray) -> np.ndarray:
        """Return a row of weights on the coefficients for each of these values or codes."""
        rows = np.zeros((len(values), self.size))
        if self.is_continuous:
            term = (values - self.mean) / self.sd
            rows[:, self.own] = np.column_stack([term, engine.bend(term)])
        else:
            rows[:, self.own] = (values[:, None] > np.arange(self.own.size)) / self.spread
        return rows


def curves(estimation: Estimation) -> Iterator[Curve]:
    (data, _, layout), size = estimation.encoded, estimation.estimates.bent.estimate.size
    bent, column, centre, spread = (
        np.asarray(getattr(data.terms, name)) for name in ("bent", "column", "centre", "spread")
    )
    for number, predictor in enumerate(engine_order(estimation.dataset)):
        own = np.flatnonzero(layout.term_predictor == number)
        first = own[0]
        mean, sd = (
            (0, 1) if predictor.values is None else (layout.column_mean[column[first]], layout.column_sd[column[first]])
        )
        places = np.append(own, layout.term_predictor.size + np.flatnonzero(bent == first))
        yield Curve(predictor, places, size, spread[own], float(mean + sd * centre[first]), float(sd * spread[first]))
