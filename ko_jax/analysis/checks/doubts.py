"""What the fit and the knockoffs give reason to say, as notes. A doubt about validity starts with "Warning: "."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from ko_jax import engine
from ko_jax.analysis.arrays import engine_order, to_indicators
from ko_jax.analysis.estimation import Estimation
from ko_jax.analysis.tables.items import measured_traits
from ko_jax.data.dataset import ItemBlock
from ko_jax.data.items.calibrated import CalibratedTable
from ko_jax.data.names import listing

SCALING = 1.7  # The D of D·a·(θ − b).
DECISIVE_GAIN = 15  # In log-likelihood.
LARGE_MISFIT = 0.1  # Of the range of scores, or of a continuous indicator's residual SD.
POOR_RELIABILITY = 0.4
HEAVY_TAILS = 8  # Degrees of freedom.
TOO_CLOSE = 0.05  # An S entry below this leaves a knockoff correlated over 0.95 with its original.
STRONG_PARTIAL_CORRELATION = 0.4
POOR_EXCHANGEABILITY, NOISE_ALLOWANCE = 0.1, 4  # A gap in moments, beyond this many standard errors.


def _convergence(estimation: Estimation, convergence: pd.DataFrame) -> Iterator[str]:
    history, layout = estimation.fit.history, estimation.encoded.layout
    if not history.converged:
        yield (
            f"Warning: the fit had not settled after {len(history.traces)} iterations: the "
            f"{convergence['rhat'].idxmax()} has an R-hat of {convergence['rhat'].max():.2f}, and the estimates still "
            f"moved by {history.drift:.1f} standard errors. Compare with another seed, and look for predictors that "
            "repeat each other."
        )
    for what, traits in (("items", layout.items), ("scales' indicators", layout.scales)):
        if traits is not None and not traits.converged:
            yield f"Warning: the calibration of the {what} did not converge. Check that each set measures one trait."


def _scaling(estimation: Estimation) -> Iterator[str]:
    """Try the given parameters with and without a factor of 1.7, the commonest slip in an item table."""
    block, traits = estimation.dataset.items, estimation.encoded.layout.items
    if block is None or traits is None or block.parameters is None or not block.categories.all():
        return
    if isinstance(block.parameters, CalibratedTable):
        return
    for factor, cure in (
        (SCALING, "seem to lack D = 1.7. Pass item_scaling=1.7"),
        (1 / SCALING, "seem to have D = 1.7 once too often. Pass item_scaling=1"),
    ):
        other = engine.calibrate([to_indicators(block, factor)], estimation.encoded.data.weights, pad=True)
        gain = (np.asarray(other.calibration.log_likelihood) - np.asarray(traits.calibration.log_likelihood)).item()
        if gain > DECISIVE_GAIN:
            yield (
                f"Warning: the item parameters and the answers disagree: the log-likelihood rises by {gain:,.0f} when "
                f"slopes and intercepts are multiplied by {factor:.2g}. They {cure}, or correct the table."
            )
            return


def _far_from_their_means(block: ItemBlock, table: pd.DataFrame, weights: np.ndarray) -> pd.Series:
    """Return whether each item's misfit is large, and beyond four times the most that its standard error can be."""
    seen = ~np.isnan(block.responses)
    answers = (weights @ seen) ** 2 / np.maximum(weights**2 @ seen, 1e-30)
    spread = table["residual_sd"].fillna(1).to_numpy() * np.maximum(block.categories - 1, 1)
    by_chance = np.where(block.categories == 0, 4, 2) / np.sqrt(np.maximum(answers, 1))
    return table["misfit"].abs() / spread > np.maximum(LARGE_MISFIT, by_chance)


def _item_fit(estimation: Estimation, items: pd.DataFrame) -> Iterator[str]:
    weights = np.asarray(estimation.encoded.data.weights)[: len(estimation.dataset.index)]
    off_mean, off_curve, off_common = [], [], {False: list[str](), True: list[str]()}
    for scale, block, *_ in measured_traits(estimation):
        table = items.loc[list(block.names)]
        if (reliability := table["reliability"].iloc[0]) < POOR_RELIABILITY:
            yield (
                f"Warning: the items of {scale or 'outcome'!r} measure little in common: the reliability is "
                f"{reliability:.2f}. Check their scoring, and that they belong to one trait."
            )
        far, bent = _far_from_their_means(block, table, weights), table["rmsd"] > table["rmsd_limit"]
        worst_first = table["rmsd"].sort_values(ascending=False, kind="stable").index
        if isinstance(block.parameters, CalibratedTable):
            off_common[scale is not None] += [name for name in worst_first if far[name] or bent[name]]
        else:
            off_mean += list(table.index[far])
            off_curve += [name for name in worst_first if bent[name]]
    if off_mean:
        yield (
            f"Warning: the mean score is over {LARGE_MISFIT} of its range from what the parameters imply on "
            f"{listing(off_mean)}. Check the scoring and the table (see .items), or leave item_params out."
        )
    if off_curve:
        yield (
            f"Warning: the answers do not follow the item's curve on {listing(off_curve)} (see rmsd in .items). "
            "Check their scoring and any parameters that were given, or exclude them."
        )
    for of_scales, names in off_common.items():
        harm = "the bound may not hold for their scales" if of_scales else "its mean and its effects may be shifted"
        if names:
            yield (
                f"Warning: the common parameters of {listing(names, 12)} fit this group badly (see rmsd and misfit in "
                f".items), so {harm}. Check their translation and scoring, or exclude them."
            )


def _item_directions(estimation: Estimation, items: pd.DataFrame) -> Iterator[str]:
    directions, plain = [], []
    for scale, block, traits, place in measured_traits(estimation):
        table, trait = items.loc[list(block.names)], scale or "outcome"
        forwards, backwards = list(table.index[table["slope"] >= 0]), list(table.index[table["slope"] < 0])
        if scale and backwards:
            rising = listing(forwards, len(forwards)) or "nothing"
            directions.append(f"{trait!r} rises with {rising} and falls with {listing(backwards, len(backwards))}")
        elif scale:
            plain.append(trait)
        elif backwards:
            yield f"Some items run backwards, and count so. A high score means a lower trait on {listing(backwards)}."
        if block.parameters is None and (sets := traits.unlinked_sets(place)) > 1:
            yield (
                f"No student links the {sets} sets of items of {trait!r}. They share a scale by taking their "
                "students to be equally able, which holds if the sets were assigned at random."
            )
    if plain:
        directions.append(f"rising with the codes of all their indicators: {listing(plain, len(plain))}")
    if directions:
        yield f"Which way the scales point: {'; '.join(directions)}."


def fit_notes(estimation: Estimation, items: pd.DataFrame, convergence: pd.DataFrame) -> Iterator[str]:
    yield from _convergence(estimation, convergence)
    yield from _scaling(estimation)
    yield from _item_fit(estimation, items)
    yield from _item_directions(estimation, items)
    predictors, owners = engine_order(estimation.dataset), estimation.encoded.layout.term_predictor
    if estimation.estimates.variance_doubted:
        yield (
            "Warning: the residual variance is poorly determined, and so are R-squared and the standard errors. It is "
            "never shown below 0.01% of the outcome's variance. Look for predictors that all but give the outcome."
        )
    within = "" if estimation.dataset.cluster is None else " within schools"
    within += ", or all but decide the outcome" * bool(estimation.dataset.outcome_levels)
    if collinear := [predictors[k].name for k in np.unique(owners[estimation.estimates.straight.step.unidentified])]:
        yield (
            f"Warning: some terms of {listing(collinear)} are exact combinations of others{within}, so their separate "
            "coefficients mean nothing. Leave one out, merge levels, or test them as one with groups=."
        )


def bend_notes(predictors: pd.DataFrame) -> Iterator[str]:
    if bent := list(predictors.index[(predictors["shape"] != "") & (predictors["type"] != "ordinal")]):
        yield f"The effects of {listing(bent)} bend (see shape). A coefficient gives only the straight part."


def _close_families(covariance: np.ndarray, groups: np.ndarray, close: np.ndarray) -> list[np.ndarray]:
    """Return sets of groups that are better tested as one: those tied to a `close` one by partial correlation."""
    precision = np.linalg.inv(covariance)
    partial = np.abs(precision) / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    member = (groups == np.arange(close.size)[:, None]).astype(float)
    tied = member @ (partial > STRONG_PARTIAL_CORRELATION) @ member.T > 0
    labels = connected_components(tied & (close | close[:, None]))[1]
    families = [np.flatnonzero(labels == label) for label in np.unique(labels[close])]
    return [family for family in families if family.size > 1]


def knockoff_notes(estimation: Estimation, filtered: engine.Filtered, quality: pd.DataFrame) -> Iterator[str]:
    dataset, data, copula = estimation.dataset, estimation.encoded.data, estimation.fit.parameters.copula
    names, close = quality.index, quality["too_close"].to_numpy()
    if close.any():
        factor = np.asarray(copula.cholesky, float)
        families = _close_families(factor @ factor.T, np.asarray(data.groups.of_column), close)
        groups = {f"group{k + 1}": list(names[family]) for k, family in enumerate(families)}
        cure = (
            f"Test them as one, with groups={groups}." if groups else "Group them with what they repeat, or drop that."
        )
        yield (
            f"Too close to other predictors to be found, even with a real effect (S below {TOO_CLOSE}): "
            f"{listing(list(names[close]))}. {cure}"
        )
    rows = float(np.asarray(data.weights).sum())
    unlike = quality["exchangeability"] > POOR_EXCHANGEABILITY + NOISE_ALLOWANCE / np.sqrt(rows)
    if unlike.any():
        yield (
            f"Warning: the knockoffs of {listing(list(names[unlike]))} differ from their originals in spread or in "
            "correlations, so the bound may not hold for them. Look for outliers or curved ties between predictors."
        )
    products = filtered.copies.products
    if products is not None and np.median(products.wanted) > products.z.shape[1]:
        yield (
            f"Warning: the outcome follows about {np.median(products.wanted):.0f} products of predictors, and the "
            f"statistic can allow for {products.z.shape[1]}, so the bound may not hold. See .interactions, and analyse "
            "apart the groups that a predictor which recurs there defines, with by=."
        )
    if filtered.fit.posterior.mixes_slowly:
        yield "The sampler mixes slowly, so the copies share some draws. Each is valid, but seeds will differ more."
    if float(copula.tail) > 1 / HEAVY_TAILS:
        yield (
            "Warning: some students are extreme on many predictors at once (a t copula with "
            f"{1 / float(copula.tail):.1f} degrees of freedom). The bound is approximate, and the "
            "intervals may be too short."
        )
    if dataset.weights is not None:
        yield (
            f"Warning: with weights the bound is approximate, and is about the population. They leave an effective "
            f"{rows:,.0f} of {len(dataset.index):,} students."
        )
    if dataset.outcome is not None and dataset.outcome.shape[1] > 1:
        yield (
            "Warning: plausible values favour the predictors that they were conditioned on. Their shrinkage was undone "
            "for the selection, which makes the bound approximate. It fails if a true predictor took no part in the "
            "conditioning, as one from outside the study did not. Items are safer."
        )
