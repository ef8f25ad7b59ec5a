"""From plain arrays to the engine's `Data`, with starting values."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from ko_jax.engine.encoding.coding import Coding, apply, check_marginals, columns_of, learn
from ko_jax.engine.encoding.plausible_values import undo_shrinkage
from ko_jax.engine.encoding.terms import groups_of, terms_of, units_of
from ko_jax.engine.encoding.ties import Tie, find_ties
from ko_jax.engine.items.indicators import Indicators, Traits, calibrate
from ko_jax.engine.items.own_likelihood import Measured, Measurement, checked
from ko_jax.engine.model.copula import STARTING_BETWEEN, Copula
from ko_jax.engine.model.grouping import Schools
from ko_jax.engine.model.marginals import Cells, Marginals
from ko_jax.engine.model.measurement import Evidence, posterior_mean
from ko_jax.engine.model.normal import OPEN_END
from ko_jax.engine.model.problem import Data, Parameters, Plausible, Scales, observed_terms
from ko_jax.engine.model.regression import Regression
from ko_jax.engine.runtime import buckets
from ko_jax.engine.runtime.compiling import on_device
from ko_jax.errors import InputError
from ko_jax.host import host

PADDING = Coding(-1, "latent")


class Layout(NamedTuple):
    """How the engine's columns and terms relate to the caller's predictors, the scales counted after the rest."""

    column_predictor: np.ndarray  # −1 for a tie, and for padding.
    column_mean: np.ndarray  # A continuous column's value is (the caller's − mean) / sd.
    column_sd: np.ndarray
    term_predictor: np.ndarray  # Without the ties' terms, which come next, and the padding.
    tie_parents: np.ndarray  # (ties, 2) predictors. A curve has the same one twice.
    is_own_curve: np.ndarray  # By tie: a continuous predictor's curve, and so a term of its reported effect.
    tested: tuple[Hashable, ...]  # The groups' labels, in the order of the statistics.
    outcome_mean: float
    outcome_sd: float
    items: Traits | None
    scales: Traits | None
    plausible_values: np.ndarray | None  # (students, values), standardised.
    measurement: Measurement | None  # Of a `Measured` outcome.


class Encoded(NamedTuple):
    data: Data
    start: Parameters
    layout: Layout


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return np.pad(values, [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1))


def _vector(name: str, values: ArrayLike, students: int) -> np.ndarray:
    array = np.asarray(values)
    if array.shape != (students,) or (array.dtype.kind == "f" and not np.isfinite(array).all()):
        raise InputError(f"{name} must have one finite value for each of the {students} rows; got shape {array.shape}.")
    return array


def _weights(weights: ArrayLike | None, students: int) -> np.ndarray:
    """Return weights that sum to Kish's effective number of students."""
    weight: np.ndarray = np.ones(students) if weights is None else _vector("weights", weights, students).astype(float)
    if weight.min() <= 0:
        raise InputError("weights must be positive. Leave out the rows that have no weight.")
    weight = weight / weight.max()
    return weight * weight.sum() / (weight**2).sum()


def standardised_outcome(
    outcome: ArrayLike | Indicators | Measured | None, weights: np.ndarray, students: int, pad: bool
) -> tuple[Evidence | np.ndarray, float, float, Traits | None, Measurement | None]:
    """Return the standardised outcome, its mean and SD, and the items or the likelihood that measure it."""
    if isinstance(outcome, Measured):
        own = checked(outcome.calibrate(weights[:students]))
        return jax.tree.map(lambda leaf: _padded(leaf, weights.size), own.evidence), 0.0, 1.0, None, own
    if isinstance(outcome, Indicators):
        items = calibrate([outcome], weights, pad=pad)
        calibration = jax.tree.map(lambda stacked: np.asarray(stacked)[0], items.calibration)
        return calibration.evidence, float(calibration.mean), float(calibration.sd), items, None
    if outcome is None:  # With nothing to explain, any fixed noise serves.
        outcome = np.random.default_rng(0).standard_normal(students)
    scores = _vector("outcome", outcome, students).astype(float)
    if not np.ptp(scores) > 0:
        raise InputError("The outcome is the same for everybody, so nothing can go with it.")
    mean = float(np.average(scores, weights=weights[:students]))
    sd = float(np.sqrt(np.average((scores - mean) ** 2, weights=weights[:students])))
    return _padded((scores - mean) / sd, weights.size), mean, sd, None, None


def _fair_response(values: np.ndarray, data: Data) -> np.ndarray:
    students = len(values)
    terms, seen = (each.T[:students] for each in jax.device_get(observed_terms(data, data.cells.values, data.scales)))
    schools = None if data.schools is None else np.asarray(data.schools.of_student)[:students]
    return undo_shrinkage(values, terms, seen, np.asarray(data.weights, float)[:students], schools)


def _schools(cluster: np.ndarray, rows: int, pad: bool) -> Schools:
    _, index, sizes = np.unique(cluster, return_inverse=True, return_counts=True)
    return Schools._make((_padded(index, rows), _padded(sizes.astype(float), buckets.SCHOOLS.size(sizes.size, pad))))


def _scale_codings(scales: Traits, first: int, count: int) -> list[Coding]:
    means, sds = jax.device_get((scales.calibration.mean, scales.calibration.sd))
    return [Coding(first + k, "latent", means[k], sds[k]) if k < count else PADDING for k in range(means.size)]


def _ties_among(
    codings: list[Coding],
    cells: Cells,
    labels: list,
    scales: Scales | None,
    weights: np.ndarray,
    schools: Schools | None,
) -> list[Tie]:
    """Return the ties, with predictors as their parents. A scale counts by its score."""
    values, students = np.array(cells.values), np.count_nonzero(weights)
    if scales is not None:
        values[: len(scales.responses)] = posterior_mean(jax.device_get(scales.evidence))
    owners = np.array([coding.predictor for coding in codings])
    school = np.zeros(students, int) if schools is None else np.asarray(schools.of_student)[:students]
    values, seen = (np.asarray(each)[owners >= 0, :students] for each in (values, cells.seen))
    units = np.array([k if label is None else labels.index(label) for k, label in enumerate(labels)])
    return find_ties(values, seen, owners[owners >= 0], units[owners[owners >= 0]], weights[:students], school)


def _with_ties(
    codings: list[Coding], cells: Cells, ties: list[Tie], first: int, padding: int
) -> tuple[list[Coding], Cells]:
    """Add the ties' columns, as predictors that count from `first`, and then the padding."""
    own = [Coding(k, "tie", 0.0, np.nanstd(tie.values)) for k, tie in enumerate(ties)]
    table, rows = np.array([tie.values for tie in ties]).T, cells.seen.shape[1]
    further = apply(own + [PADDING] * padding, table, np.zeros((0, rows), bool), rows)
    codings = codings + [each._replace(predictor=first + each.predictor) for each in own] + [PADDING] * padding
    return codings, Cells._make(map(np.vstack, zip(cells, further, strict=True)))


def _starting_values(codings: list[Coding], data: Data, pad: bool) -> Parameters:
    p, thresholds = len(codings), [coding.cuts for coding in codings]
    cuts = np.full((p, buckets.STEPS.size(max(1, *map(len, thresholds)), pad)), OPEN_END)
    for row, own in zip(cuts, thresholds, strict=True):
        row[: own.size] = own
    return Parameters(
        Marginals._make((cuts, np.zeros(p), np.ones(p))),
        Copula._make((np.eye(p), None if data.schools is None else STARTING_BETWEEN * np.eye(p), 0.0)),
        Regression._make((0.0, np.zeros(len(data.terms.column)), 1.0, float(data.schools is not None), None)),
    )


@host("Encode each data set outside, with pad=True, stack them, and pass them to `run`.")
def encode(
    predictors: ArrayLike,
    outcome: ArrayLike | Indicators | Measured | None = None,
    *,
    types: Sequence[str] | None = None,
    scales: Sequence[Indicators] = (),
    groups: Sequence[Hashable | None] | None = None,
    cluster: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    marginals: str = "empirical",
    ties: bool = True,
    pad: bool | Literal["coarse"] = False,
) -> Encoded:
    """Encode predictors of shape (students, p), with NaN for a gap, and calibrate any items or `Measured`.

    `types` names each column's type (default: continuous). `scales` are further, latent, predictors. `groups` labels
    the columns and then the scales: those that share a label are tested as one, and None marks a control. An
    `outcome` of shape (students, M) holds plausible values, and without one the knockoffs depend on the predictors
    alone. `ties` adds a column for each curve or product of predictors that another follows: in its parents' group
    if they share one, else as a control. `pad` rounds every size up, so that data sets of about one size share compiled
    code. "coarse" rounds the students further, for many samples of unlike sizes.
    """
    table = np.asarray(predictors, dtype=float)
    if table.ndim != 2 or table.shape[1] + len(scales) == 0:
        raise InputError(f"predictors must have the shape (students, predictors); got {table.shape}.")
    check_marginals(marginals)
    students, observed = table.shape
    types = ["continuous"] * observed if types is None else types
    labels = list(range(observed + len(scales)) if groups is None else groups)
    if len(types) != observed or len(labels) != observed + len(scales):
        raise InputError(f"There are {observed} columns and {len(scales)} scales: give each a type and a group.")
    sizes, pad = buckets.COARSE_STUDENTS if pad == "coarse" else buckets.STUDENTS, bool(pad)
    rows = sizes.size(students, pad)
    weight = _padded(_weights(weights, students), rows)

    codings = [coding for j, kind in enumerate(types) for coding in learn(j, table[:, j], kind, marginals)]
    measured, latent, answered = None, None, np.zeros((0, rows), bool)
    if scales:
        measured = calibrate(scales, weight, pad=pad, least=buckets.SCALES.size(len(scales), pad), others=table)
        latent = Scales._make((measured.calibration.items, measured.responses, measured.calibration.evidence))
        answered = ~np.isnan(measured.responses).all(axis=-1)
        codings = _scale_codings(measured, observed, len(scales)) + codings
    cells = apply(codings, table, answered, rows)
    schools = None if cluster is None else _schools(_vector("cluster", cluster, students), rows, pad)
    found = _ties_among(codings, cells, labels, latent, weight, schools) if ties else []
    count, width = len(labels), len(codings) - len(answered) + len(found)
    codings, cells = _with_ties(codings, cells, found, count, buckets.COLUMNS.size(width, pad) - width)
    parents = np.array([tie.parents for tie in found], int).reshape(-1, 2)
    own_curves = np.array([a == b and a < observed and types[a] == "continuous" for a, b in parents], bool)
    labels += [labels[first] if labels[first] == labels[second] else None for first, second in parents]
    owners, means, sds = (np.array([getattr(each, name) for each in codings]) for name in ("predictor", "mean", "sd"))
    terms, term_predictor = terms_of(codings, cells, pad)
    grouping, tested = groups_of(labels, owners, terms, pad)
    owners, term_predictor = np.where(owners < count, owners, -1), term_predictor[term_predictor < count]
    units = units_of(codings, terms, term_predictor, students, pad)
    data = Data._make(on_device((cells, columns_of(codings), terms, grouping, latent, None, weight, schools, units)))

    is_table = not isinstance(outcome, Indicators | Measured | None) and np.ndim(outcome) == 2
    plausible = None
    if is_table:
        values = np.column_stack([_vector("outcome", column, students) for column in np.asarray(outcome, float).T])
        outcome, plausible = (_fair_response(values, data), values) if values.shape[1] > 1 else (values[:, 0], None)
    response, mean, sd, items, own = standardised_outcome(outcome, weight, students, pad)
    known: Any = response
    if plausible is not None:
        plausible = (plausible - mean) / sd
        known = Plausible._make((_padded(plausible.mean(axis=1), rows), response))
    data = data._replace(outcome=on_device(known), terms=data.terms._replace(unit=on_device(terms.unit * sd)))
    layout = Layout(
        owners, means, sds, term_predictor, parents, own_curves, tested, mean, sd, items, measured, plausible, own
    )
    return Encoded(data, on_device(_starting_values(codings, data, pad)), layout)
