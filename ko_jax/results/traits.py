"""The results of several traits that were fitted together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NoReturn

import pandas as pd

from ko_jax.errors import InputError
from ko_jax.notes import Note
from ko_jax.report import of_groups
from ko_jax.report.content import Document
from ko_jax.report.views import StudyView, TraitsView
from ko_jax.results import levels, storage
from ko_jax.results.model import WithDraws
from ko_jax.results.study import Several, Study, holders


class _Together(WithDraws, Several):
    @property
    def _in_points(self) -> dict[str, Any]:
        return {trait: result.record.facts.in_points for trait, result in self.results.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class TraitStudy(Study, _Together):
    """A selection for each trait, each from its own items."""

    correlations: pd.DataFrame
    live: Any = None

    @property
    def bound(self) -> float:
        """The bound over all the traits' findings. The traits' own add up, however they depend on each other."""
        return sum(result.bound for result in self.results.values())

    def update(self, **arguments: Any) -> "TraitStudy":
        """Select again with these arguments of `ko.select` replaced, and redo only what depends on them."""
        if set(arguments) <= {*levels.KINDS, "vote"}:
            return self.at(**arguments)
        return self._live_for("update").update(self, **arguments)

    def compare(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("compare() is for groups on one scale, and each trait has a scale of its own.")

    def replicated(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(
            "replicated() needs independent samples, and these traits were measured on the same students. Read each "
            "trait's selection, and add the levels."
        )

    @property
    def view(self) -> StudyView:
        return replace(super().view, correlations=self.correlations)

    def saved(self) -> storage.Saved:
        entries, _, parts = super().saved()
        return storage.Saved(entries | {"kind": "trait study"}, {"correlations": self.correlations}, parts)


@dataclass(frozen=True, eq=False)
class _ByTrait(Several):
    results: dict[str, Any]
    correlations: pd.DataFrame
    live: Any = None

    by = "trait"
    KIND: ClassVar[str]

    @property
    def _notes(self) -> Sequence[Note]:
        """Each note once, with its traits if it is not about them all."""
        notes = []
        for note, traits in holders({trait: result._notes for trait, result in self.results.items()}).items():
            groups = "; ".join(filter(None, [note.groups, f"trait: {', '.join(traits)}"]))
            notes.append(note if len(traits) == len(self.results) else replace(note, groups=groups))
        return notes

    @property
    def view(self) -> TraitsView:
        return TraitsView({trait: each.view for trait, each in self.results.items()}, self._notes, self.correlations)

    def document(self) -> Document:
        return of_groups.traits(self.view)

    def saved(self) -> storage.Saved:
        parts = {trait: result.saved() for trait, result in self.results.items()}
        return storage.Saved({"kind": self.KIND}, {"correlations": self.correlations}, parts)


class TraitModels(_ByTrait, _Together):
    """A `Model` for each trait."""

    KIND = "trait models"


class TraitStudies(_ByTrait):
    """A `Study` of the groups for each trait. Its `correlations` are by group and trait."""

    KIND = "trait studies"

    @property
    def table(self) -> pd.DataFrame:
        """Each study's table, by trait, value and predictor."""
        return self._stacked("table")

    @property
    def effects(self) -> pd.DataFrame:
        return self._stacked("effects")

    @property
    def failures(self) -> dict[Any, str]:
        return self._first.failures

    def at(self, **level: Any) -> "TraitStudies":
        """Return the studies at another error rate or vote, as `Selection.at` does."""
        return self._each("at", **level)


def by_trait(by: str, groups: Mapping[Any, TraitStudy], failures: dict[Any, str], rows_left_out: int) -> TraitStudies:
    """Turn each group's traits into each trait's groups."""
    studies = {
        trait: Study(by, {value: own.results[trait] for value, own in groups.items()}, failures, rows_left_out)
        for trait in next(iter(groups.values())).results
    }
    return TraitStudies(studies, pd.concat({value: own.correlations for value, own in groups.items()}, names=[by]))
