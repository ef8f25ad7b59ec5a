"""Whether to trust a result: each check's verdict, from what was run and from the warnings that it left.

A warning is filed under its check by a phrase of its own, so that results of any release can be judged. One that no
check claims is about the data.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from ko_jax.record import FitRecord
from ko_jax.report.content import DOUBTED, NOT_RUN, PASSED, Table, Verdict, is_warning

AGAIN = "Run the analysis again with this release"
PLANT = "result.check(), or ko-jax check, counts the false selections when known effects are planted in these data."


class Kind(NamedTuple):
    title: str
    passed: str = ""
    phrases: tuple[str, ...] = ()
    not_run: str = ""


KINDS = {
    "data": Kind("Data", "Screening found nothing doubtful in the rows and columns."),
    "groups": Kind("Groups", phrases=(" has no result. ", "per='sd' gives each group")),
    "design": Kind(
        "Schools and weights",
        "No column that was read looks like a school id or a weight that was ignored.",
        (
            *("`cluster` is not given", "`weights` is not given", "Columns whose values group the students"),
            *("Few schools, which", "A level of `cluster`", "counts as one school", "`replicate_method` is"),
            *("with weights the bound", "errors in the effects within schools"),
        ),
    ),
    "outcome": Kind(
        "Outcome",
        phrases=("plausible values favour", "plausible values are shrunk", "looks like one plausible value"),
    ),
    "items": Kind(
        "Items",
        "No item was found to misfit the trait that it measures.",
        (
            *("the calibration of the", "It did not converge for", "the item parameters and the answers disagree"),
            *("measure little in common", "the mean score is over", "do not follow the item's curve"),
            *("the common parameters of", "Calibrated in this group alone"),
        ),
    ),
    "fit": Kind(
        "Fit",
        "The estimates settled.",
        ("the fit had not settled", "mixed poorly", "variance is poorly determined", "are exact combinations of"),
    ),
    "knockoffs": Kind(
        "Knockoffs",
        "They resemble their originals in spread and in correlations.",
        ("differ from their originals", "are extreme on many predictors"),
    ),
    "overlap": Kind(
        "Overlap",
        "No predictor is so close to others that it could not be found.",
        ("Too close to other predictors", "each rises and falls with another predictor"),
    ),
    "products": Kind(
        "Interactions",
        "The selection allowed for the products of predictors that the outcome follows.",
        ("products of predictors, and the", "This result was saved in format 1"),
        "This statistic does not look for products of predictors. Use statistic='mlr'.",
    ),
    "bias": Kind(
        "Item bias",
        "No finding rests on a few items.",
        ("rests on a few items",),
        f"{AGAIN}, to see whether a finding rests on a few items.",
    ),
    "level": Kind(
        "Error rate",
        phrases=(
            *("constrains nothing", "can select nothing", "FDR control cannot select"),
            *("is too strict to select", "and vote="),
        ),
    ),
    "gaps": Kind(
        "Missing values",
        not_run="result.sensitivity(), or ko-jax sensitivity, shows what survives if the gaps are not at random.",
    ),
    "bound": Kind("Bound on these data", not_run=PLANT),
}
# Notes that are no warnings, since they cast no doubt on what was found, but that explain what was not.
LIMITS = ("Too close to other predictors", "FDR control cannot select", "is too strict to select", "saved in format 1")
# For the warnings that name no cure themselves.
CURES = {
    "with weights the bound": "To measure it here, run result.check().",
    "are extreme on many predictors": "Look for careless answers, and run result.check().",
    "Few schools, which": "Replicate weights, if the study has them, give its own errors.",
    "and vote=": "Quote the bound, or go back to the defaults.",
}
WORST_FIRST = (DOUBTED, NOT_RUN, PASSED)


def is_doubt(note: str) -> bool:
    return is_warning(note) or any(phrase in note for phrase in LIMITS)


def of_fit(record: FitRecord) -> dict[str, str]:
    """Return the status of each check that applies to a fit, as far as its figures decide it."""
    fit = PASSED if record.facts.converged else DOUBTED
    return {"data": PASSED, "design": PASSED, "fit": fit} | ({"items": PASSED} if len(record.items) else {})


def of_selection(record: FitRecord, quality: pd.DataFrame) -> dict[str, str]:
    is_current = record.facts.rules != 1
    screens_products = is_current and record.settings.get("statistic", "mlr") in ("mlr", "lasso")
    statuses = {
        "knockoffs": PASSED,
        "overlap": DOUBTED if quality["too_close"].any() else PASSED,
        "products": PASSED if screens_products else NOT_RUN,
        "bound": NOT_RUN,
    }
    if record.facts.items:
        statuses["bias"] = PASSED if is_current and "item_bias" in record.predictors else NOT_RUN
    if (record.predictors["missing"] > 0).any():
        statuses["gaps"] = NOT_RUN
    return of_fit(record) | statuses


def worst(several: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """A check of several results has passed only if it has in each."""
    merged: dict[str, str] = {}
    for statuses in several:
        for name, status in statuses.items():
            merged[name] = min(status, merged.get(name, PASSED), key=WORST_FIRST.index)
    return merged


def _kind_of(note: str) -> str:
    return next((name for name, kind in KINDS.items() if any(phrase in note for phrase in kind.phrases)), "data")


def _with_cure(note: str) -> str:
    return " ".join([note, *(cure for phrase, cure in CURES.items() if phrase in note)])


def verdicts(statuses: Mapping[str, str], notes: Sequence[str]) -> list[Verdict]:
    """Return the checks, the doubted ones first. Every warning among the `notes` is in one of them."""
    found, doubts = [], [(_kind_of(note), note) for note in notes if is_doubt(note)]
    for name, kind in KINDS.items():
        if own := [note for owner, note in doubts if owner == name]:
            found.append(Verdict(kind.title, DOUBTED, list(map(_with_cure, own)), own))
        elif status := statuses.get(name):
            table = "convergence" if name == "fit" else "quality"
            said = {PASSED: kind.passed, NOT_RUN: kind.not_run, DOUBTED: f"See the table {table!r}."}[status]
            found.append(Verdict(kind.title, status, [said]))
    return sorted(found, key=lambda verdict: (DOUBTED, PASSED, NOT_RUN).index(verdict.status))


def as_table(checks: Sequence[Verdict]) -> Table:
    rows = [(check.title, check.status, text) for check in checks for text in check.texts]
    return Table("Checks", pd.DataFrame(rows, columns=["check", "status", "finding"]).set_index("check"))
