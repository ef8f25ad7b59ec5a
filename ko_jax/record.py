"""What a fit leaves behind as labelled tables: all that printing, reporting and saving need."""

from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd

from ko_jax.notes import Note


@dataclass(frozen=True, kw_only=True)
class Facts:
    students: int
    schools: int  # 0 without `cluster`.
    weighted: bool
    standard_errors: str  # In words, as is `outcome`. Nothing reads them.
    outcome: str = ""
    unit: str = "student"  # What a row of the fit is: "student" or "school".
    items: int = 0
    intercept: float = 0
    residual_variance: float = 0
    r_squared: float = 0
    trait_mean: float = 0
    trait_sd: float = 1
    icc: float | None = None
    thresholds: dict[str, float] | None = None  # By level, with the probit link.
    iterations: int = 0
    kept_iterations: int = 0
    converged: bool = True
    pseudo_rows: float = 0
    tail_df: float = 0  # 0 for a Gaussian copula.
    version: str = ""
    sweeps_per_copy: int = 0
    scale_points: float | None = None
    scale_per: str = "unit"
    scale_origin: float = 0
    # Between schools.
    intake: bool = False
    latent_means: bool = False
    compared_within: str = ""
    # Under `by`: the group's own seed, and the digests by which a folder is resumed.
    common_scale: bool = False
    stream: int | None = None
    rows_digest: str | None = None
    calibration_digest: str | None = None
    data_digest: str | None = None
    settings_digest: str | None = None
    rules: int = 2
    # Of a replicated selection.
    by: str = ""
    at_least: int = 0
    groups: int = 0
    checks: dict[str, str] | None = None


@dataclass(frozen=True)
class FitRecord:
    # By term ("age", "books>=2", "lang=fr"): predictor, estimate, standardized, se, standardized_se, lower, upper.
    # `se`, and the 95% interval `lower` to `upper`, are on the scale of `estimate`.
    coefficients: pd.DataFrame
    # By predictor: type, tested_as (its own name or its group's; "" for a control), missing (a share), label,
    # direction ("+", "-", or "" for a nominal one), towards (what a rise points to, if known), reversed, shape,
    # item_bias. Files of format 1 lack the last four.
    predictors: pd.DataFrame
    # By item or indicator: trait ("outcome" or the scale's name), slope, intercept1, ..., and the further
    # columns of docs/items.md. NaN where a parameter does not apply. May be empty.
    items: pd.DataFrame
    traces: pd.DataFrame  # By iteration of the fit, one column a monitored quantity.
    convergence: pd.DataFrame  # By monitored quantity: rhat, ess.
    gaps: pd.DataFrame  # Predictors by predictors: the share of students in whom both are observed.
    facts: Facts
    # The call's arguments as JSON values; a DataFrame argument is the text "<DataFrame>", an absent one is left out.
    settings: dict[str, Any]
    notes: tuple[Note, ...]
    # The rest is None in files of format 1. Numbers are in trait units, on the scale of `estimate`.
    covariance: pd.DataFrame | None = None  # Terms by terms.
    # By term: `level`, and the level `against` which it counts ("" if it is continuous); the design's `degrees`.
    terms: pd.DataFrame | None = None
    # By error cluster, with `cluster`: students. The index has a digest for each level of ids, joined by "/".
    clusters: pd.DataFrame | None = None
    # By "cluster" or by "replicate", as the index is named, and term. Its sum of squares is part of the covariance.
    influence: pd.DataFrame | None = None
    deviations: pd.DataFrame | None = None  # Likewise, by plausible value.
    effects: pd.DataFrame | None = None  # By predictor: label, comparison, effect, se, lower, upper, p, share.
    # Points along each effect that bends: predictor, value, level (its name, if it has one), effect, lower, upper.
    curves: pd.DataFrame | None = None

    def with_facts(self, **changes: Any) -> Self:
        return replace(self, facts=replace(self.facts, **changes))
