"""The two regressions that are reported: the straight one of the terms alone, and the one with ties and bends."""

from typing import NamedTuple

import jax
import numpy as np

from ko_jax.engine.encoding.encode import Encoded
from ko_jax.engine.fitting.fit import Fit
from ko_jax.engine.inference.ties import Handover, handover


class Start(NamedTuple):
    rows: np.ndarray  # Of the posterior's terms and bends.
    coefficients: np.ndarray


class Models(NamedTuple):
    straight: Start
    bent: Start
    ties: Start  # The straight model leaves their effects in its residual.
    from_fit: np.ndarray  # Turns the fit's coefficients, of the terms and then the ties, into the bent model's.
    to_parents: Handover  # Turns the bent model's into those that are shown.
    owners: np.ndarray  # The predictor of each one that is shown.


def models_of(encoded: Encoded, fitted: Fit) -> Models:
    layout, coefficients = encoded.layout, np.asarray(fitted.parameters.regression.coefficients, float)
    bent, levels = jax.device_get((encoded.data.terms.bent, encoded.data.terms.level))
    parents, own_curves, of_term = layout.tie_parents, layout.is_own_curve, layout.term_predictor
    terms, ties = np.arange(of_term.size), of_term.size + np.arange(len(parents))
    rows = np.r_[terms, ties, coefficients.size + np.flatnonzero(bent >= 0)]
    owners = np.r_[of_term, np.where(own_curves, parents[:, 0], -1), of_term[bent[bent >= 0]]]

    # The effect of an ordinal's or a scale's curve goes to its parent's terms. A product's is nobody's.
    takers = (owners == parents[:, :1]) & (owners == parents[:, 1:])
    # An ordinal's steps hold its curves wherever it is seen. Left free, these would fit only the filling of its gaps.
    is_held = takers[:, terms] @ (levels[terms] > 0)
    to_steps = handover(fitted.posterior, rows, ties[is_held], takers[is_held])
    rows, owners, is_handed = rows[to_steps.kept], owners[to_steps.kept], ~own_curves & ~is_held
    to_parents = handover(fitted.posterior, rows, ties[is_handed], takers[is_handed][:, to_steps.kept])

    from_fit = to_steps.matrix[:, : terms.size + ties.size]
    return Models(
        straight=Start(terms, coefficients[terms]),
        bent=Start(rows, from_fit @ coefficients[: terms.size + ties.size]),
        ties=Start(ties, coefficients[ties]),
        from_fit=from_fit,
        to_parents=to_parents,
        owners=owners[to_parents.kept],
    )
