"""The results of several traits that were fitted together."""

from collections.abc import Mapping
from typing import Any, NoReturn

import pandas as pd

from ko_jax.errors import InputError
from ko_jax.report import of_groups
from ko_jax.results import levels
from ko_jax.results.model import WithDraws
from ko_jax.results.study import Selections, Several, Study


class _Together(Several, WithDraws):
    @property
    def _in_points(self) -> dict[str, Any]:
        return {trait: result.record.facts.in_points for trait, result in self.results.items()}


class TraitModels(_Together):
    """A `Model` for each trait."""

    KIND = "trait models"
    document = of_groups.trait_models


class TraitStudy(Study, _Together):
    """A selection for each trait, each from its own items."""

    KIND = "trait study"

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


class TraitStudies(Selections):
    """A `Study` of the groups for each trait. Its `correlations` are by group and trait."""

    KIND = "trait studies"
    document = of_groups.trait_studies


def by_trait(by: str, groups: Mapping[Any, TraitStudy], failures: dict[Any, str], rows_left_out: int) -> TraitStudies:
    """Turn each group's traits into each trait's groups."""
    studies = {
        trait: Study(by, {value: own.results[trait] for value, own in groups.items()}, failures, rows_left_out)
        for trait in next(iter(groups.values())).results
    }
    correlations = pd.concat({value: own.correlations for value, own in groups.items()}, names=[by])
    return TraitStudies("trait", studies, failures, rows_left_out, correlations)
