"""One sample's selection, for each of its traits, and its update."""

from collections.abc import Callable, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from ko_jax import engine
from ko_jax.analysis.arguments import DATA_ARGUMENTS, Method, as_settings
from ko_jax.analysis.filtering import Analysis, analyse
from ko_jax.analysis.live import Live
from ko_jax.analysis.progress import progress_bar
from ko_jax.analysis.schools.between import with_schools
from ko_jax.data.dataset import Dataset
from ko_jax.data.prepare import prepare
from ko_jax.data.spec import DataSpec, data_spec
from ko_jax.errors import InputError
from ko_jax.host import one_blas_thread
from ko_jax.notes import warn
from ko_jax.results import levels
from ko_jax.results.selection import Selection
from ko_jax.results.traits import TraitStudy

OfSample = Selection | TraitStudy


class Call(NamedTuple):
    spec: DataSpec
    method: Method
    level: engine.Level
    vote: float


def parse(arguments: Mapping[str, Any]) -> Call:
    rest = {name: value for name, value in arguments.items() if name != "progress"}
    method = Method(**{field.name: rest.pop(field.name) for field in fields(Method) if field.name in rest})
    level, vote = engine.error_level(*(rest.pop(kind, None) for kind in levels.KINDS)), rest.pop("vote", 0.5)
    engine.check_options(vote=vote)
    if rest.get("within") is False:
        raise InputError(
            "within=False is an argument of ko.fit. The bound needs students to be compared within their schools, so "
            "select without it, and then fit the selected predictors with it."
        )
    return Call(data_spec(**rest), method, level, vote)


def for_each_trait(result: OfSample, change: Callable[[str, Selection], Selection]) -> OfSample:
    if isinstance(result, TraitStudy):
        return replace(result, results={trait: change(trait, each) for trait, each in result.results.items()})
    return change("", result)


@one_blas_thread
def select_sample(
    data: Any, arguments: dict[str, Any], earlier: Analysis | None = None, dataset: Dataset | None = None
) -> OfSample:
    spec, method, level, vote = parse(arguments)
    settings, results = as_settings({"data": data, **arguments, **levels.as_argument(level), "progress": None}), {}
    with progress_bar(arguments.get("progress")) as report:
        dataset = dataset or prepare(data, spec)
        tested = len({each.group for each in dataset.predictors} - {None})
        warn(levels.foreseen(level, vote, int(method.copies), tested), stacklevel=6)
        analysis = analyse(dataset, method, report, earlier)
        update = partial(_update, _as_it_is_now({"data": data, **arguments}), analysis)
        for trait in analysis.joint.each:
            own = settings | {"items": settings["items"][trait]} if dataset.traits else settings
            live = Live(replace(analysis, trait=trait), partial(update, trait))
            results[trait] = with_schools(live.selection(own, level, vote), live.analysis, report)
    if not dataset.traits:
        return results[""]
    joint = replace(analysis.joint, update=partial(update, ""))
    return TraitStudy("trait", results, {}, correlations=joint.correlations, live=joint)


def _as_it_is_now(source: Any) -> Any:
    """Keep later edits to a list or a frame from reaching an update. pandas copies the cells only if there are any."""
    if isinstance(source, Mapping):
        return {name: _as_it_is_now(each) for name, each in source.items()}
    if type(source) in (list, tuple, set):
        return type(source)(map(_as_it_is_now, source))
    return source.copy(deep=False) if isinstance(source, pd.DataFrame | pd.Series) else source


def _update(given: dict[str, Any], earlier: Analysis, trait: str, result: OfSample, /, **changes: Any) -> OfSample:
    """Return what `select` would with these changes. One trait's selection gives that trait's, if it is still there."""
    if {"by", "out"} & set(changes):
        raise InputError("update() is for one sample. For by= and out=, call ko.select.")
    now = {name: result.record.settings.get(name) for name in (*levels.KINDS, "vote")}  # `at` may have changed them.
    if any(changes.get(kind) is not None for kind in levels.KINDS):
        now |= dict.fromkeys(levels.KINDS)
    arguments = given | now | {name: new for name, new in changes.items() if new is not None or name not in now}
    dataset = None if DATA_ARGUMENTS & set(changes) else earlier.joint.dataset
    new = select_sample(arguments.pop("data"), arguments, earlier, dataset).scaled_like(result)
    return new.results.get(trait, new) if isinstance(new, TraitStudy) else new
