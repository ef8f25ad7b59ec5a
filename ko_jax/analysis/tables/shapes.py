"""What the estimates say of each predictor's effect: its direction, its shape, and the items it rests on."""

from collections.abc import Iterator
from itertools import compress

import numpy as np
from scipy.special import stdtr

from ko_jax import engine
from ko_jax.analysis.arrays import engine_order
from ko_jax.analysis.estimation import Estimation
from ko_jax.analysis.tables.curves import Curve, curves
from ko_jax.data.dataset import Predictor

FALSE_BEND = 0.05  # The chance that any straight effect is said to bend.


def _with_terms(estimation: Estimation) -> Iterator[tuple[Predictor, np.ndarray]]:
    for number, predictor in enumerate(engine_order(estimation.dataset)):
        yield predictor, np.flatnonzero(estimation.encoded.layout.term_predictor == number)


def _main_contrasts(estimation: Estimation) -> tuple[list[Predictor], np.ndarray]:
    """Return the contrasts that findings are about: a trend, or each level of a nominal against its first."""
    count, owners, rows = estimation.encoded.layout.term_predictor.size, list[Predictor](), []
    spread = np.asarray(estimation.encoded.data.terms.spread)[:count]
    for predictor, own in _with_terms(estimation):
        if predictor.type == "nominal":
            rows += [np.isin(np.arange(count), own[: k + 1]) / spread for k in range(own.size)]
        else:  # An ordinal's steps are each weighted by how many students they separate.
            rows.append(np.isin(np.arange(count), own) * spread)
        owners += [predictor] * (len(rows) - len(owners))
    return owners, np.array(rows)


def directions(estimation: Estimation) -> dict[str, str]:
    owners, contrasts = _main_contrasts(estimation)
    falls = contrasts @ estimation.estimates.straight.estimate < 0
    return {
        each.name: "" if each.type == "nominal" else "+-"[bool(sign) != each.reversed]
        for each, sign in zip(owners, falls, strict=True)
    }


def _curvature(curve: Curve) -> np.ndarray:
    """Return the contrast that gives c of the parabola a + b·x + c·x² that is closest to the effect."""
    if curve.is_continuous:
        return np.arange(curve.size) == curve.own[1]
    levels, root = np.arange(curve.own.size + 1), np.sqrt(np.bincount(curve.answers.astype(int)))[:, None]
    return np.linalg.lstsq(root * levels[:, None] ** np.arange(3), root * curve.at(levels))[0][2]


def shapes(estimation: Estimation) -> dict[str, str]:
    """Name the shape of each effect that clearly bends, as its predictor rises."""
    able = [curve for curve in curves(estimation) if curve.predictor.type not in ("binary", "nominal")]
    if not able:
        return {}
    found, bent = {}, estimation.estimates.bent
    curvatures, errors, degrees = bent.contrast(np.array(list(map(_curvature, able)), float))
    clear = 2 * stdtr(degrees, -np.abs(curvatures) / errors) < FALSE_BEND / len(able)
    for curve, curvature in compress(zip(able, curvatures, strict=True), clear):
        first, last = np.diff(curve.at(curve.landmarks) @ bent.estimate)
        if first * last < 0:
            found[curve.predictor.name] = "hump" if first > 0 else "dip"
        else:
            steepens = (curvature * first > 0) != curve.predictor.reversed
            found[curve.predictor.name] = "steepens" if steepens else "levels off"
    return found


def biased_items(estimation: Estimation) -> dict[str, str]:
    """List the items without which a predictor's estimate would halve, or be lost in its error."""
    if estimation.dataset.items is None:
        return {}
    (owners, contrasts), straight = _main_contrasts(estimation), estimation.estimates.straight
    biased, without = engine.item_bias(estimation.encoded, estimation.fit, estimation.estimates, contrasts)
    estimates, found = contrasts @ straight.estimate, {}
    errors = np.sqrt((contrasts @ straight.covariance * contrasts).sum(axis=1))
    fades = without * np.sign(estimates) < np.maximum(np.abs(estimates) / 2, 2 * errors)
    fades &= np.abs(estimates) > errors  # Otherwise there is nothing to fade.
    for k in np.argsort(np.abs(estimates) / errors):  # A nominal predictor's strongest level comes last, and decides.
        items = np.flatnonzero(fades[k] & (biased[k] == np.sign(estimates[k])))
        found[owners[k].name] = ", ".join(estimation.dataset.items.names[j] for j in items)
    return found
