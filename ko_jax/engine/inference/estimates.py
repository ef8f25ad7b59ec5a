"""What a fit says of the regression, pooled over plausible values if there are several."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from ko_jax.design import Design, centred, design_of
from ko_jax.engine.encoding.encode import Encoded
from ko_jax.engine.fitting.fit import Fit
from ko_jax.engine.fitting.posterior import Posterior
from ko_jax.engine.inference.bootstrap import bootstrap, covariance_of_halves
from ko_jax.engine.inference.models import Models, models_of
from ko_jax.engine.inference.probit import Draws, draw_at_fit, maximise
from ko_jax.engine.inference.sandwich import degrees_of_freedom
from ko_jax.engine.inference.scoring import Step, scoring_steps, variance_step
from ko_jax.engine.inference.ties import handover, in_the_residual
from ko_jax.engine.model.problem import Data, Ordered
from ko_jax.engine.runtime.compiling import on_device
from ko_jax.engine.runtime.loops import Progress, silent
from ko_jax.engine.sampling.draws import split_key
from ko_jax.errors import InputError
from ko_jax.estimate import Estimate, combine, pool, variance_parts
from ko_jax.host import host

LEAST_VARIANCE = 1e-4  # Of the standardised trait.
CONTRASTS_AT_ONCE = 64  # Each takes a few numbers for every student.
MOST_MOVE = 2  # One scoring step is trusted to change the residual variance by this factor.


class Coefficients(NamedTuple):
    """Of standardised terms, on the standardised trait."""

    estimate: np.ndarray
    covariance: np.ndarray
    deviations: np.ndarray  # By plausible value and term: its sum of squares is the covariance between them.
    influence: np.ndarray | None  # The steps' mean one.
    most_degrees: float
    step: Step  # The first value's.

    def design_degrees(self, weights: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom that the sample's design gives each row's combination of terms."""
        blocks = np.array_split(weights @ self.step.root, -(-len(weights) // CONTRASTS_AT_ONCE))
        degrees = [degrees_of_freedom(self.step.directions, block) for block in blocks]
        return np.minimum(np.concatenate(degrees), self.most_degrees)

    def contrast(self, weights: np.ndarray, degrees: np.ndarray | None = None) -> Estimate:
        """Estimate each row's combination of terms. The design's `degrees` are computed here unless given."""
        degrees = self.design_degrees(weights) if degrees is None else degrees
        return combine(weights @ self.estimate, *variance_parts(weights, self.covariance, self.deviations, degrees))


class Estimates(NamedTuple):
    design: Design  # With the fit's weights, which sum to the effective number of students.
    straight: Coefficients  # By term.
    bent: Coefficients  # By term, own curve and bend, in a model that has the other ties too.
    residual_variance: float
    variance_doubted: bool  # It is at its floor, or far from the fit's own.
    trait_mean: float
    trait_variance: float
    centred_variance: float  # Of the trait, within schools if there are any.
    bent_variance: float  # The same on the scale of `bent`. A probit's differs, as each model's residual has SD 1.
    term_covariance: np.ndarray  # Of the terms and the bends, likewise within schools.
    centred_count: float  # Its divisor: the effective number of students, less one for each school's mean.
    cuts: np.ndarray | None = None  # Of an ordered outcome. The first is 0.
    margins: np.ndarray | None = None  # (students, cuts) The bent model's mean less each cut, in one draw of the gaps.


def _pool(steps: list[Step], design: Design, resamples: int = 0) -> Coefficients:
    mean, deviations = pool(np.array([step.coefficients for step in steps]))
    covariance = np.mean([step.covariance for step in steps], axis=0) + deviations.T @ deviations
    influences = [step.influence for step in steps if step.influence is not None]
    influence = np.mean(influences, axis=0) if influences else None
    degrees = min(design.weights.size - mean.size - 1, resamples - 1 if resamples else design.most_degrees)
    return Coefficients(mean, covariance, deviations, influence, max(degrees, 1), steps[0])


def _mean_step(steps: list[Step]) -> Step:
    """Return the step at the plausible values' mean, whose covariance lacks that between them."""
    mean, deviations = pool(np.array([step.coefficients for step in steps]))
    between = deviations.T @ deviations * (len(steps) - 1) / (len(steps) + 1)
    return steps[0]._replace(coefficients=mean, covariance=np.mean([step.covariance for step in steps], 0) - between)


def _by_observed_information(moves: np.ndarray, posterior: Posterior, variance: float, bent: Step) -> np.ndarray:
    """A scoring step goes further than a move on completed data, by what the test and the gaps lose."""
    complete_information = np.asarray(posterior.gram, float)[np.ix_(bent.rows, bent.rows)] / variance
    return moves[..., bent.rows] @ complete_information @ bent.root @ bent.root.T


def _resampled(step: Step, halves: np.ndarray, owners: np.ndarray) -> Step:
    covariance = covariance_of_halves(halves, owners[: step.rows.size])
    return step._replace(covariance=covariance + step.model_part, influence=None)


def _from_resamples(
    steps: tuple[Step, Step], refitted: np.ndarray, further: np.ndarray, posterior: Posterior, models: Models
) -> tuple[Step, Step]:
    """Give the straight and the bent step the covariance of what `bootstrap` returned."""
    (straight, bent), ties = steps, models.ties.rows
    rows = np.r_[models.straight.rows, ties]
    to_terms = handover(posterior, rows, ties, np.tile(~np.isin(rows, ties), (ties.size, 1)))
    return (
        _resampled(straight, refitted @ to_terms.matrix.T, models.owners),
        _resampled(bent, (refitted @ models.from_fit.T + further) @ models.to_parents.matrix.T, models.owners),
    )


def _at_value(data: Data, fitted: Fit, value: np.ndarray, further_variance: float) -> tuple[Data, Fit]:
    """Return the data and the fit of one plausible value, which varies further than their mean."""
    outcome, regression = on_device(np.pad(value, (0, len(data.weights) - value.size))), fitted.parameters.regression
    regression = regression._replace(variance=on_device(float(regression.variance) + further_variance))
    parameters, chain = fitted.parameters._replace(regression=regression), fitted.chain._replace(trait=outcome)
    return data._replace(outcome=outcome), fitted._replace(parameters=parameters, chain=chain)


def _term_covariance(posterior: Posterior, rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the terms' covariance and its divisor, which is also that of the trait's variance."""
    count = float(weights @ np.asarray(posterior.left_by_centring, float)[: weights.size])
    return np.asarray(posterior.gram, float)[np.ix_(rows, rows)] / count, count


def _of_levels(draws: Draws, posterior: Posterior, models: Models, design: Design) -> Estimates:
    step, cuts = maximise(draws, *models.straight, posterior, design)
    bent, bent_cuts = maximise(draws, *models.bent, posterior, design)
    bent_means = draws.means[0] + draws.terms[0][:, bent.rows] @ (bent.coefficients - models.bent.coefficients)
    bent = models.to_parents(bent)
    covariance, count = _term_covariance(posterior, bent.rows, design.weights)
    within = 1 + step.coefficients @ covariance[np.ix_(step.rows, step.rows)] @ step.coefficients
    with_bends = 1 + bent.coefficients @ covariance @ bent.coefficients
    mean = np.average(draws.means.mean(axis=0), weights=design.weights) - cuts[0]
    variance = within + max(posterior.trait_variance - posterior.centred_variance, 0)
    pooled = _pool([step], design), _pool([bent], design)
    moments = float(mean), float(variance), float(within), float(with_bends)
    return Estimates(
        design, *pooled, 1.0, False, *moments, covariance, count, cuts - cuts[0], bent_means[:, None] - bent_cuts
    )


@host("`run` is pure, and its `.parameters.regression` holds the coefficients with their ridge.")
def estimate(
    key: PRNGKeyArray,
    encoded: Encoded,
    fitted: Fit,
    *,
    error_cluster: ArrayLike | None = None,
    replicates: ArrayLike | None = None,
    replicate_factor: float = 1.0,
    resamples: int = 0,
    design: Design | None = None,
    progress: Progress = silent,
) -> Estimates:
    """Return coefficients without the fit's ridge, and their covariance.

    That is a sandwich clustered by `error_cluster` (default: the schools), or comes from `replicates` (students,
    replicates: each weight over the main one), or from so many bootstrap `resamples`. A `design` stands for the first
    three. The weights are always the fit's.
    """
    data, (value_key, bootstrap_key) = encoded.data, split_key(key, 2)
    weights = np.asarray(data.weights, float)
    weights, models = weights[weights > 0], models_of(encoded, fitted)
    schools = None if data.schools is None else np.asarray(data.schools.of_student)[: weights.size]
    clusters = schools if error_cluster is None else error_cluster
    design = design or design_of(weights, clusters, replicates, replicate_factor)
    design = replace(design, weights=weights, schools=schools)
    if isinstance(data.outcome, Ordered):
        if resamples:
            raise InputError("The bootstrap does not cover the probit link. Leave it out, for the sandwich's errors.")
        draws = draw_at_fit(value_key, data, fitted, progress)
        return _of_levels(draws, jax.device_get(fitted.posterior), models, design)
    leverage = np.asarray(fitted.history.outcome_leverage)[np.asarray(data.terms.column)[models.straight.rows]]

    values = encoded.layout.plausible_values
    moves = np.zeros((1, weights.size)) if values is None else values.T - values.mean(axis=1)
    posterior, own_variance = jax.device_get(fitted.posterior), float(fitted.parameters.regression.variance)
    plain, centred_moves = in_the_residual(posterior, *models.ties), centred(moves.T, weights, schools).T
    straight = scoring_steps(plain, *models.straight, design, centred_moves)
    with_ties = scoring_steps(posterior, *models.bent, design, centred_moves)
    with_bends = [models.to_parents(step) for step in with_ties]

    at_mean = _mean_step(straight)
    variance = own_variance + variance_step(plain, models.straight.coefficients, at_mean, weights, leverage)
    doubted = not max(LEAST_VARIANCE, own_variance / MOST_MOVE) < variance < own_variance * MOST_MOVE
    # The values' spread about their mean owes nothing to the predictors, and adds to each variance.
    of_terms = _term_covariance(posterior, with_bends[0].rows, weights)
    spread = float(np.mean(centred_moves**2 @ weights) / of_terms[1])
    variance, within = max(variance + spread, LEAST_VARIANCE), float(posterior.centred_variance) + spread
    total = float(posterior.trait_variance + np.mean(weights @ centred(moves.T, weights) ** 2) / weights.sum())

    if resamples:  # Every value gets the same resamples, as it would the same replicates.
        for k, step in enumerate(with_ties):
            own = (data, fitted) if values is None else _at_value(data, fitted, values[:, k], spread)
            refitted, complete_moves = bootstrap(bootstrap_key, *own, design, resamples, progress)
            halves = refitted, _by_observed_information(complete_moves, posterior, own_variance, step)
            straight[k], with_bends[k] = _from_resamples((straight[k], with_bends[k]), *halves, posterior, models)
    pooled = _pool(straight, design, resamples), _pool(with_bends, design, resamples)
    return Estimates(design, *pooled, variance, doubted, float(posterior.trait_mean), total, within, within, *of_terms)
