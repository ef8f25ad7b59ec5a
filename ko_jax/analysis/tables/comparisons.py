"""What each predictor's effect compares, in words and as weights on the coefficients."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from ko_jax.analysis.terms import PredictorTerms
from ko_jax.data.dataset import Predictor


class Compared(NamedTuple):
    words: str
    weights: np.ndarray
    of_a_turn: bool = False  # The middle against the ends, which is shown for a hump or a dip.


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+.\de]+( or .*)?", text))


def towards(predictor: Predictor, items: pd.DataFrame) -> str:
    """Say what a rise in the predictor points towards, as far as the file does. `reverse` makes it the other end."""
    end = 0 if predictor.reversed else -1
    if predictor.type == "nominal" or not (predictor.levels or predictor.ends):
        return predictor.towards
    if predictor.indicators is not None:
        block = predictor.indicators
        slopes = items["slope"][list(block.names)].to_numpy()
        ends = [words[1:][end if slope > 0 else ~end] for words, slope in zip(predictor.ends, slopes, strict=True)]
        if len(set(ends)) == 1 and ends[0]:
            return f"'{ends[0]}'"
        strongest = int(np.abs(slopes).argmax())
        codes = "higher codes" if (slopes[strongest] > 0) != predictor.reversed else "lower codes"
        question = predictor.ends[strongest].question or block.names[strongest]
        return f"'{ends[strongest]}' on '{question}'" if ends[strongest] else f"{codes} on '{question}'"
    names = predictor.levels or predictor.ends[0][1:]
    if names[end] and not _is_number(names[end]):
        return f"'{names[end]}'"
    return "lower values" if predictor.reversed else ""


def _of_a_number(terms: PredictorTerms, sd: float, bend_slope: float, pointing: str) -> Iterator[Compared]:
    """One SD is the straight line that comes closest to the curve, over the students."""
    weights = np.zeros(terms.size)
    weights[terms.own] = np.array([1, bend_slope]) * sd * (-1 if terms.predictor.reversed else 1)
    yield Compared(f"One SD towards {pointing}" if pointing else "One SD higher", weights)
    low, middle, high = terms.landmarks
    words = f"{middle:.3g} against the mean of {low:.3g} and {high:.3g}"
    if terms.predictor.values is None:
        words = "The middle against the mean of the 10th and 90th percentiles"
    yield Compared(words, np.array([-0.5, 1, -0.5]) @ terms.at(np.array([low, middle, high])), of_a_turn=True)


def _of_levels(terms: PredictorTerms) -> Iterator[Compared]:
    names, at = terms.predictor.levels, terms.at(np.arange(len(terms.predictor.levels)))
    if terms.predictor.type == "nominal":
        yield from (Compared(f"{name} against {names[0]}", at[k]) for k, name in enumerate(names) if k)
        return
    low, high = terms.common_levels(1)
    first, second = (low, high) if terms.predictor.reversed else (high, low)
    yield Compared(f"{names[first]} against {names[second]}", at[first] - at[second])
    if len(names) > 2:
        low, middle, high = terms.landmarks
        words = f"{names[middle]} against the mean of {names[low]} and {names[high]}"
        yield Compared(words, at[middle] - (at[low] + at[high]) / 2, of_a_turn=True)


def comparisons(terms: PredictorTerms, sds: np.ndarray, gram: np.ndarray, pointing: str) -> list[Compared]:
    """Return every comparison that could be shown. The outcome takes no part in choosing them."""
    if not terms.is_continuous:
        return list(_of_levels(terms))
    term, bend = terms.own
    return list(_of_a_number(terms, sds[term], gram[term, bend] / (gram[term, term] + 1e-12), pointing))
