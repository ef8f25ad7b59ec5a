"""Schools, weights and replicate weights."""

import numpy as np
import pandas as pd

from ko_jax.data.column import Column, number_text
from ko_jax.data.dataset import Predictor
from ko_jax.data.findings import Findings, counted, listing, quoted

FEWEST_SCHOOLS = 5
FEW_SCHOOLS = 20
FAY = 0.5  # PISA's: a replicate takes each weight times 0.5 or 1.5.


def check_weights(column: Column, findings: Findings) -> bool:
    """Refuse weights that are not numbers, negative or missing, and return whether they are sound."""
    name, gaps = column.name, len(column.codes) - column.observed
    if not column.numeric:
        findings.refuse("Weights that are not numbers", name, quoted(column.distinct, 3), "Name a numeric column.")
    elif column.size and column.distinct[0] < 0:
        detail = f"{counted(column.counts[column.distinct < 0].sum(), 'row')}, down to {column.distinct[0]:.4g}"
        findings.refuse("Negative weights", name, detail, "Correct them, or drop those rows.")
    elif gaps:
        findings.refuse("Missing weights", name, counted(gaps, "row"), "Fill them in, or drop those rows.")
    return name not in findings.refused


def build_weights(column: Column, findings: Findings) -> np.ndarray:
    weights = column.values()
    relative = weights / weights.max()
    effective = relative.sum() ** 2 / (relative**2).sum()
    if effective < len(weights) / 10:
        detail = f"{len(weights):,} students count as {effective:,.0f}"
        findings.warn("Very unequal weights", column.name, detail, "Check the largest for a code or a slip.")
    return weights


def build_cluster(column: Column, findings: Findings) -> np.ndarray | None:
    """Return codes by first appearance. None: the column was refused."""
    name, gaps = column.name, len(column.codes) - column.observed
    if gaps:
        findings.refuse("Gaps in `cluster`", name, counted(gaps, "row"), "Fill them in, or drop those rows.")
    elif column.size < FEWEST_SCHOOLS:
        cure = f"It needs {FEWEST_SCHOOLS} or more: put the column in `adjust` instead."
        findings.refuse("Too few schools in `cluster`", name, str(column.size), cure)
    elif column.counts.max() == 1:
        cure = "Name the school's id, not the student's."
        findings.refuse("Every student is alone in a school of `cluster`", name, cure=cure)
    elif column.size < FEW_SCHOOLS:
        findings.warn("Few schools, which makes clustered standard errors rough", name, str(column.size))
    return None if name in findings.refused else pd.factorize(column.codes)[0]


def leave_out_school_level(predictors: list[Predictor], cluster: np.ndarray, findings: Findings) -> None:
    for predictor in predictors:
        columns = predictor.indicators.responses.T if predictor.indicators else [predictor.values]
        if not any(values is not None and _varies_within(values, cluster) for values in columns):
            cure = "With `cluster`, effects are those within schools."
            findings.leave_out("as constant within schools", predictor.name, cure=cure)


def _varies_within(values: np.ndarray, cluster: np.ndarray) -> bool:
    seen = ~np.isnan(values)
    values, schools = values[seen], cluster[seen]
    example = np.empty(cluster.max() + 1)
    example[schools] = values
    return bool((example[schools] != values).any())


def build_replicates(
    columns: list[Column], weights: np.ndarray, method: str | None, findings: Findings
) -> tuple[np.ndarray | None, float]:
    """Return the (N, R) replicate weights and the factor on their sum of squared deviations."""
    if not all([check_weights(column, findings) for column in columns]):
        return None, 0.0
    count, names = len(columns), quoted((column.name for column in columns), 3)
    if count < 2:
        findings.refuse(f"`replicate_weights` has only {names}. Give all of them, with a pattern such as 'W_FSTURWT*'.")
        return None, 0.0
    replicates = np.column_stack([column.values() for column in columns])
    totals = replicates.sum(axis=0) / weights.sum()
    if totals.min() <= 0 or not 0.7 < np.median(totals) < 1.4:
        findings.refuse(
            f"The replicate weights ({names}) sum to between {totals.min():.3g} and {totals.max():.3g} times `weights`."
            " Give the weight that they replicate, and multiply replicate factors by it."
        )
        return None, 0.0
    rows = slice(None, None, max(1, len(weights) // 2000))
    ratios = replicates[rows] / weights[rows, None]
    # Adjustments for non-response blur the two ratios, and a few triples of schools have others.
    looks_fay = (np.abs(np.abs(ratios - 1) - FAY) < 0.15).mean() > 0.8
    if method is None and looks_fay:
        method = "fay"
        findings.note(f"The {count} replicate weights were taken as Fay's (0.5), being 0.5 or 1.5 times the weight.")
    elif method is None:
        findings.refuse(
            f"The replicate weights ({names}) do not show how they were made. "
            "Give `replicate_method`: 'fay' (PISA's 0.5), 'brr', 'jk1' or 'jk2'."
        )
        return None, 0.0
    elif looks_fay != (method == "fay"):
        findings.warn(
            f"`replicate_method` is {method!r}, but the replicate weights are {'' if looks_fay else 'not '}0.5 or 1.5 "
            "times the weight, as Fay's are. With the wrong method the standard errors are far off."
        )
    if method == "jk2" and _has_mirror_pairs(ratios):
        findings.note("The jackknife has two replicates for each zone, so each counts half.")
        return replicates, 0.5
    factors = {"fay": 1 / (count * (1 - FAY) ** 2), "brr": 1 / count, "jk1": (count - 1) / count, "jk2": 1.0}
    return replicates, factors[method]


def _has_mirror_pairs(ratios: np.ndarray) -> bool:
    """Whether every replicate that changes a weight has a twin that doubles whom it drops and drops whom it doubles."""
    changes = np.round(ratios - 1).astype(np.int8).T
    patterns = {change.tobytes() for change in changes if change.any()}
    return bool(patterns) and all((-change).tobytes() in patterns for change in changes if change.any())


def build_jackknife(
    zone: Column, half: Column, weights: np.ndarray, findings: Findings
) -> tuple[np.ndarray | None, float]:
    """Build TIMSS's replicates: in one zone at a time, double one half and drop the other, both ways round."""
    for column in (zone, half):
        if gaps := len(column.codes) - column.observed:
            findings.refuse(
                "Gaps in `jackknife`", column.name, counted(gaps, "row"), "Fill them in, or drop those rows."
            )
    order = "Give the zone first, then the replicate code, such as ('JKZONE', 'JKREP')."
    if half.size != 2:
        found = listing(map(number_text, half.distinct), 5) if half.numeric else quoted(half.distinct, 5)
        findings.refuse("The jackknife's replicate code must have two values", half.name, found, order)
    if not 2 <= zone.size <= min(500, len(weights) // 2):
        findings.refuse("The jackknife needs from 2 to 500 zones of several students", zone.name, str(zone.size), order)
    if {zone.name, half.name} & findings.refused:
        return None, 0.0
    replicates = np.repeat(weights[:, None], 2 * zone.size, axis=1)
    rows, first = np.arange(len(weights)), 2 * zone.codes.astype(int)
    replicates[rows, first + half.codes] *= 2
    replicates[rows, first + 1 - half.codes] = 0
    return replicates, 0.5
