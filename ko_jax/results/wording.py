"""A record's effects and terms in words, each with what it points towards."""

from collections.abc import Sequence

import pandas as pd

from ko_jax.record import FitRecord
from ko_jax.report.findings import Finding

SHAPES = {"hump": "a hump", "dip": "a dip"}


def described(record: FitRecord) -> pd.DataFrame:
    """Return the table of predictors, with blanks for the columns that an older file lacks."""
    blanks = {"towards": "", "shape": "", "item_bias": "", "reversed": False}
    return record.predictors.assign(**{name: blank for name, blank in blanks.items() if name not in record.predictors})


def term_comparisons(record: FitRecord) -> pd.Series:
    """By term, what a positive coefficient means. Coefficients keep the file's coding, whatever `reverse` says."""
    owners = described(record).loc[record.coefficients["predictor"]].set_axis(record.coefficients.index)
    rise = owners["reversed"].map({False: "towards ", True: "away from "}) + owners["towards"]
    words = rise.where(~owners["towards"].isin(["", "lower values"]), "")
    if record.terms is None:
        return words
    return words.where(record.terms["level"] == "", record.terms["level"] + " against " + record.terms["against"])


def terms_as_effects(record: FitRecord, coefficients: pd.DataFrame) -> pd.DataFrame:
    """Stand in for the effects that a file of format 1 lacks: a row for each term, with its ordinary interval."""
    owners = record.predictors.loc[coefficients["predictor"]].set_axis(coefficients.index)
    per_sd = (coefficients["standardized_se"] / coefficients["se"]).where(coefficients["se"] > 0, 1)
    table = coefficients[["lower", "upper"]].mul(per_sd, axis=0).assign(effect=coefficients["standardized"])
    terms = coefficients.index.to_series()
    steps = terms.where(terms != coefficients["predictor"], "1 against 0")
    words = steps.mask(owners["type"] == "ordinal", terms + " against the level below")
    words = words.mask(owners["type"].isin(["continuous", "scale"]), "One SD higher")
    return table.assign(label=owners["label"], tested_as=owners["tested_as"], shape="", comparison=words).set_axis(
        coefficients["predictor"]
    )


def as_findings(effects: pd.DataFrame, remarks: Sequence[str] = (), is_selected: bool = True) -> list[Finding]:
    """`effects` is indexed by predictor. One that has several rows gets the `remarks` in its first."""
    rows = []
    for name, is_repeat, row in zip(effects.index, effects.index.duplicated(), effects.to_dict("records"), strict=True):
        remark = "; ".join(filter(None, [SHAPES.get(row["shape"], row["shape"]), *(() if is_repeat else remarks)]))
        numbers = row["effect"], row["lower"], row["upper"]
        rows.append(Finding(str(name), row["label"], row["comparison"], *numbers, remark, is_selected))
    return rows
