"""One selection from its arguments, and what it can do for as long as it holds the students' data."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd

from ko_jax import engine
from ko_jax.analysis.arguments import Method, as_settings
from ko_jax.analysis.checks.bound import run_check
from ko_jax.analysis.checks.doubts import knockoff_notes
from ko_jax.analysis.checks.sensitivity import run_sensitivity
from ko_jax.analysis.filtering import Analysis, analyse
from ko_jax.analysis.fit import fit_dataset
from ko_jax.analysis.progress import progress_bar
from ko_jax.analysis.refitting import selection_only
from ko_jax.analysis.schools.between import select_schools
from ko_jax.analysis.tables.record import make_record
from ko_jax.data.dataset import Dataset
from ko_jax.data.prepare import prepare
from ko_jax.data.spec import BETWEEN_SCHOOLS, DataSpec, data_spec
from ko_jax.errors import InputError
from ko_jax.host import one_blas_thread
from ko_jax.results import levels
from ko_jax.results.check import Check
from ko_jax.results.model import Model
from ko_jax.results.selection import Selection

DATA_ARGUMENTS = {"data", *(field.name for field in fields(DataSpec))}


def parse(arguments: dict[str, Any]) -> tuple[DataSpec, Method, engine.Level, float]:
    rest = {name: value for name, value in arguments.items() if name != "progress"}
    method = Method(**{field.name: rest.pop(field.name) for field in fields(Method) if field.name in rest})
    level, vote = engine.error_level(*(rest.pop(kind, None) for kind in levels.KINDS)), rest.pop("vote", 0.5)
    engine.check_options(vote=vote)
    if rest.get("within") is False:
        raise InputError(
            "within=False is an argument of ko.fit. The bound needs students to be compared within their schools, so "
            "select without it, and then fit the selected predictors with it."
        )
    return data_spec(**rest), method, level, vote


def _as_it_is_now(source: Any) -> Any:
    """Keep later edits to a list or a frame from reaching an update. pandas copies the cells only if there are any."""
    if isinstance(source, Mapping):
        return {name: _as_it_is_now(each) for name, each in source.items()}
    if type(source) in (list, tuple, set):
        return type(source)(map(_as_it_is_now, source))
    return source.copy(deep=False) if isinstance(source, pd.DataFrame | pd.Series) else source


@one_blas_thread
def select_one(
    data: Any, arguments: dict[str, Any], earlier: Analysis | None = None, dataset: Dataset | None = None
) -> Selection:
    spec, method, *_ = parse(arguments)
    with progress_bar(arguments.get("progress")) as report:
        dataset = dataset or prepare(data, spec)
        warn_of_level(dataset, arguments)
        analysis = analyse(dataset, method, report, earlier)
    return selection_of(analysis, data, arguments)


def warn_of_level(dataset: Dataset, arguments: dict[str, Any]) -> None:
    (_, method, level, vote), tested = parse(arguments), len({each.group for each in dataset.predictors} - {None})
    for note in levels.foreseen(level, vote, int(method.copies), tested):
        warnings.warn(note.removeprefix("Warning: "), stacklevel=7)


def selection_of(analysis: Analysis, data: Any, arguments: dict[str, Any]) -> Selection:
    *_, level, vote = parse(arguments)
    settings = as_settings({"data": data, **arguments, **levels.as_argument(level), "progress": None})
    record, quality = make_record(analysis.estimation, settings), analysis.quality
    notes = (*record.notes, *knockoff_notes(analysis.estimation, analysis.filtered, quality))
    schools = None
    if analysis.estimation.dataset.schools is not None:
        with progress_bar(arguments.get("progress")) as report:
            schools = select_schools(analysis, record, level, vote, report)
        notes += tuple(replace(note, stage="between schools") for note in schools.record.notes)
    record = replace(record, notes=notes).with_facts(sweeps_per_copy=int(analysis.filtered.sampler.sweeps))
    live = _Live(_as_it_is_now(data), _as_it_is_now(arguments), analysis)
    return Selection(record, analysis.statistics, quality, level, vote, live, analysis.interactions, schools=schools)


@dataclass(frozen=True)
class _Live:
    """What a result needs beyond its tables."""

    data: Any
    arguments: dict[str, Any]
    analysis: Analysis

    def update(self, selection: Selection, **changes: Any) -> Selection:
        if {"by", "out"} & set(changes) or isinstance(changes.get("items"), Mapping):
            raise InputError("update() gives one selection. For by=, out= and several traits, call ko.select.")
        level = (
            {} if any(changes.get(kind) is not None for kind in levels.KINDS) else levels.as_argument(selection.level)
        )
        arguments = self.arguments | dict.fromkeys(levels.KINDS) | {"vote": selection.vote} | changes | level
        dataset = None if DATA_ARGUMENTS & set(changes) else self.analysis.estimation.dataset
        return select_one(arguments.pop("data", self.data), arguments, self.analysis, dataset).scaled_like(selection)

    def check(self, selection: Selection, **options: Any) -> Check:
        return run_check(self.analysis, selection.level, selection.vote, **options)

    def sensitivity(self, selection: Selection, **options: Any) -> pd.DataFrame:
        return run_sensitivity(self.analysis, selection, **options)

    def refit(
        self, selection: Selection, *, bootstrap: int = 0, seed: int | None = None, progress: bool | None = None
    ) -> Model:
        dataset = selection_only(self.analysis.estimation.dataset, selection)
        within = DATA_ARGUMENTS - set(BETWEEN_SCHOOLS)
        settings = {name: value for name, value in selection.record.settings.items() if name in within}
        return fit_dataset(
            dataset,
            settings | {"predictors": [each.name for each in dataset.predictors]},
            marginals=self.analysis.method.marginals,
            bootstrap=bootstrap,
            seed=self.analysis.method.seed if seed is None else seed,
            progress=progress,
        )
