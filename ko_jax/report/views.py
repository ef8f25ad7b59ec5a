"""What the report is told of a result beyond its record. A model's view is its record."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ko_jax.notes import Note
from ko_jax.record import FitRecord, Record, ReplicatedRecord

LevelParts = tuple[str, float, int]  # An error level's kind, value and k.


@dataclass(frozen=True)
class VoteView:
    record: Record
    notes: Sequence[Note]
    table: pd.DataFrame
    effects: pd.DataFrame  # In points, in the order of `table`.
    quality: pd.DataFrame
    least_pfer: pd.Series
    level: LevelParts
    vote: float
    copies: int
    bound: float
    worst_case_bound: float
    needed: int
    copy_pfer: int
    halved: bool

    @property
    def selected(self) -> pd.Index:
        return self.table.index[self.table["selected"]]

    @property
    def has_safeguards(self) -> bool:
        """Whether the statistic allowed for bends, products and gaps."""
        statistic = self.record.settings.get("statistic", "mlr")
        return statistic in ("mlr", "lasso") and "safeguards" not in self.record.facts.lacks


@dataclass(frozen=True)
class SelectionView(VoteView):
    record: FitRecord
    interactions: pd.DataFrame
    schools: "SelectionView | None"


@dataclass(frozen=True)
class ReplicatedView(VoteView):
    record: ReplicatedRecord


@dataclass(frozen=True)
class StudyView:
    by: str
    results: dict[Any, SelectionView]
    failed: int
    notes: Sequence[Note]
    overview: pd.DataFrame
    frequencies: pd.DataFrame
    signs: pd.DataFrame  # Like `frequencies`: the direction where a predictor is selected, and NaN elsewhere.
    samples: pd.DataFrame
    on_one_scale: bool
    correlations: pd.DataFrame | None = None  # Where its values are traits.


@dataclass(frozen=True)
class TraitsView:
    results: dict[str, Any]  # For each trait, a FitRecord or a StudyView.
    notes: Sequence[Note]
    correlations: pd.DataFrame
