"""`model.means`: the table of groups' means, and what to doubt about it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ko_jax import engine
from ko_jax.data.codes import as_code, as_list
from ko_jax.data.column import Column
from ko_jax.data.dataset import Dataset, Predictor
from ko_jax.data.ledger import ROWS
from ko_jax.data.names import listing, nearest
from ko_jax.data.roster import Roster
from ko_jax.data.survey_design import varying_units
from ko_jax.design import effective_count
from ko_jax.errors import InputError
from ko_jax.estimate import Estimate
from ko_jax.notes import Note, counted, texts, warn, warning

EVERYBODY, GAP = "all", "(missing)"
MOST_GROUPS = 500
LEAST_OWN = 0.75  # The share of its level that a group must make up, for the level to stand for it.


@dataclass(frozen=True)
class Question:
    """The checked arguments of `means`, and the groups that they give."""

    roster: Roster
    column: Column | None
    names: list[Any]
    group: np.ndarray  # (students,) Positions in `names`.
    cuts: list[float]
    against: int | None


def _names(column: Column) -> list[Any]:
    """Return each value's label, or else the value. One label may stand for several codes."""
    values = [int(value) if column.whole else value for value in column.distinct.tolist()]
    labels = [column.value_labels.get(as_code(value), value) for value in values]
    return [label if labels.count(label) == 1 else f"{label} ({v})" for label, v in zip(labels, values, strict=True)]


def _position(against: Any, column: Column | None, names: list[Any]) -> int:
    if column is None or len(names) < 2:
        raise InputError("`against` compares the groups of `by` with one of them. Give a `by` with two groups or more.")
    for spellings in (names, column.distinct.tolist()):
        if as_code(against) in (codes := list(map(as_code, spellings))):
            return codes.index(as_code(against))
    hint = nearest(against, map(str, names)) or f" It has {listing(names)}."
    raise InputError(f"against={against!r} is no group of {column.name!r}.{hint}")


def ask(dataset: Dataset, by: Any, benchmarks: Any, against: Any) -> Question:
    """Refuse what cannot be answered before anything is drawn."""
    if dataset.roster is None:
        raise InputError("means() is for students, and this model's rows are schools. Use ko.fit on the students.")
    if dataset.outcome_levels:
        raise InputError("means() needs a trait or a score, and link='probit' has neither. Fit without `link`.")
    cuts = as_list(() if benchmarks is None else benchmarks)
    if not all(isinstance(cut, Real) and math.isfinite(cut) for cut in cuts):
        raise InputError(f"benchmarks must be numbers on the reported scale, such as [400, 475]; got {benchmarks!r}.")
    column, names, group = None, [EVERYBODY], np.zeros(dataset.roster.rows.size, int)
    if by is not None:
        if not isinstance(by, str):
            raise InputError("by must be the name of one column. To cross several, make one column of them, and fit.")
        column = dataset.roster.column(by)
        if column.size > min(MOST_GROUPS, group.size / 2):
            raise InputError(
                f"by={by!r} has {column.size:,} values among {group.size:,} students. Add a column of bands to the "
                "data, and fit again."
            )
        names = _names(column) + [GAP] * (column.observed < group.size)
        group = np.where(column.seen, column.codes, np.int64(column.size))
    base = None if against is None else _position(against, column, names)
    return Question(dataset.roster, column, names, group, list(dict.fromkeys(map(float, cuts))), base)


def _blurred(question: Question, predictor: Predictor) -> list[Any]:
    """Return the groups to which the predictor gives no level of their own: merged, made gaps, or put on one line."""
    assert predictor.values is not None and question.column is not None
    named = question.names[: question.column.size]
    if predictor.type == "continuous":
        return named if len(named) > 2 else []
    seen = ~np.isnan(predictor.values)
    counts = np.zeros((len(question.names), len(predictor.levels)))
    np.add.at(counts, (question.group[seen], predictor.values[seen].astype(int)), 1)
    # The chance that a student's level is seen, and that somebody drawn from that level is of the same group.
    own = (counts**2 / counts.sum(axis=0)).sum(axis=1) / np.bincount(question.group)
    return [name for name, share in zip(named, own, strict=False) if share < LEAST_OWN]


def _conditioning_doubts(question: Question, dataset: Dataset) -> Iterator[str]:
    """Yield what drawn values do not know of the groups, or of the design."""
    if dataset.cluster is None and (dataset.design.units is not None or dataset.design.replicates is not None):
        yield (
            "The plausible values were not conditioned on the schools, so the errors of their means are too small. "
            "Fit with `cluster`, and without within=False."
        )
    if (column := question.column) is None:
        return
    observed = (each for each in dataset.predictors if each.values is not None)
    # A filter question and its follow-up are one predictor, named after both.
    if predictor := next((each for each in observed if column.name in (each.name, *each.name.split("+"))), None):
        if (blurred := _blurred(question, predictor)) and predictor.type == "continuous":
            yield (
                f"The plausible values know {column.name!r} only as a straight line, so its groups' means are drawn "
                f"towards that line. Fit with types={{{column.name!r}: 'nominal'}}, or with a column of bands."
            )
        elif blurred:
            yield (
                f"The fit gave no level of its own to {listing(blurred)} of {column.name!r}, so such a group's mean "
                "is drawn towards the others'. The fit's notes say what was merged or made a gap."
            )
    elif dataset.cluster is not None and not varying_units(column.codes.astype(float), dataset.cluster):
        yield (
            f"The plausible values know {column.name!r} only through the schools' intercepts, which are drawn towards "
            "their common mean, so differences between its groups are somewhat too small. For the full difference, "
            "read the coefficients of ko.fit with within=False and it as the only predictor."
        )
    else:
        yield (
            f"The plausible values were not conditioned on {column.name!r}, so differences between its groups are too "
            "small, as far as the predictors do not explain them. Use ko.fit with it among the predictors."
        )


def _spread_doubts(dataset: Dataset, values: np.ndarray) -> Iterator[str]:
    """Yield a doubt where the noise of the coefficients widens the drawn values by more than an SD's standard error.

    With p terms, n students and a share w of the values' variance within students, it adds about (p/n)·w/(1 − w) of
    the SD, or more where the predictors explain much.
    """
    students = effective_count(dataset.design.weights)
    terms = sum(max(1, len(each.levels) - 1) for each in dataset.predictors)
    within, total = values.var(axis=1, ddof=1).mean(), values.var(axis=0).mean()
    if terms / students * within > (total - within) / math.sqrt(2 * students):
        yield (
            f"The plausible values spread too widely, since {terms:,} terms are many for these students and items. "
            "SDs and the shares in the tails are too large. Fit with the groups to be reported and fewer other "
            "predictors."
        )


def _scale_doubts(question: Question, dataset: Dataset, values: np.ndarray) -> Iterator[str]:
    """Yield the signs that the figures are not on the scale that the reader has in mind."""
    low, high = values.min(), values.max()
    if beyond := [f"{cut:.12g}" for cut in question.cuts if not low < cut <= high]:
        yield (
            f"All students are on one side of the benchmark {', '.join(beyond)}: their values run from {low:.4g} to "
            f"{high:.4g}. Give benchmarks on that scale, or change the scale with on_scale."
        )
    if dataset.items is not None and dataset.items.parameters is None and (question.cuts or question.column is None):
        yield (
            "The items were calibrated on these students, which fixes their overall mean and SD. So those two say "
            "nothing, and a study's benchmarks do not apply. For the study's scale, give its `item_params`, or its "
            "plausible values as `outcome`."
        )


def _doubts(question: Question, dataset: Dataset, values: np.ndarray, table: pd.DataFrame) -> Iterator[Note]:
    if dataset.outcome is None:
        yield from (warning(text, "design") for text in _conditioning_doubts(question, dataset))
        yield from (warning(text, "outcome") for text in _spread_doubts(dataset, values))
    yield from (warning(text, "outcome") for text in _scale_doubts(question, dataset, values))
    if len(lone := table.index[table["se"].isna()]):
        cure = "a group needs students in two or more of the sample's units. Merge it with another group."
        yield warning(f"There is no standard error for {listing(lone)}, since {cure}", "design")
    # The screening's warnings on the outcome or the design bear on means as much as on the fit.
    subjects = {*question.roster.roles.outcome, ROWS}
    yield from (n for n in dataset.notes if n.is_warning and (n.check == "design" or subjects & set(n.subjects)))


def _who_counts(question: Question, dataset: Dataset) -> Iterator[Note]:
    students = question.group.size
    if question.column is not None and (gaps := students - question.column.observed):
        text = f"The group {GAP!r} holds the {counted(gaps, 'student')} with a gap in {question.column.name!r}."
        if dataset.outcome is None:
            text += " Its plausible values do not know of that gap, so its mean is drawn towards the others'."
        yield Note(text, subjects=(question.column.name,))
    if dropped := question.roster.rows_read - students:
        yield Note(f"The means leave out {counted(dropped, 'row')} that the fit dropped; its notes say why.")
    if kept := students - len(dataset.index):
        yield Note(f"The means count the {counted(kept, 'straight-liner')} whom the fit dropped.")


def _table(question: Question, found: Estimate) -> pd.DataFrame:
    mean, sd, *shares = map(Estimate, *(field.T for field in found))
    columns = {"students": np.bincount(question.group), "mean": mean.estimate, "se": mean.se, **mean.interval()}
    columns |= {"p": mean.p, "sd": sd.estimate, "sd_se": sd.se}
    for cut, share in zip(question.cuts, shares, strict=True):
        columns |= {f"below_{cut:.12g}": share.estimate, f"below_{cut:.12g}_se": share.se}
    table = pd.DataFrame(columns, pd.Index(question.names, name=question.column.name if question.column else "group"))
    if question.against is None:
        return table.drop(columns="p")
    others, base = np.arange(len(table)) != question.against, question.names[question.against]
    return table[others].rename(index=lambda name: f"{name} less {base}")


def means_table(question: Question, dataset: Dataset, values: np.ndarray) -> tuple[pd.DataFrame, list[Note]]:
    """Answer from (students, M) values on the reported scale: drawn ones, or the file's own."""
    design = question.roster.design()
    found = engine.group_means(values, question.group, cuts=question.cuts, against=question.against, design=design)
    table = _table(question, found)
    return table, [*_doubts(question, dataset, values, table), *_who_counts(question, dataset)]


def with_notes(table: pd.DataFrame, notes: list[Note]) -> pd.DataFrame:
    """A table does not print its notes, so those that doubt it are Python warnings too."""
    warn(notes, stacklevel=4)
    table.attrs["notes"] = texts(notes)
    return table
