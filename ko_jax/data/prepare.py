"""From a file or a frame to the screened `Dataset`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ko_jax.data import limits, lookalikes, survey_design
from ko_jax.data.column import Column, to_column
from ko_jax.data.column_types import check_cells, require_numbers, stray_words
from ko_jax.data.dataset import Dataset, Indicators, Predictor
from ko_jax.data.findings import Findings, counted, listing, quoted
from ko_jax.data.gap_patterns import resolve_gap_patterns
from ko_jax.data.indicators import build_indicators
from ko_jax.data.item_tables import read_item_params
from ko_jax.data.missing_codes import check_missing_codes
from ko_jax.data.names import match
from ko_jax.data.outcome import build_outcome
from ko_jax.data.reading import column_names, read
from ko_jax.data.redundancy import leave_out_duplicates, leave_out_outcome_copies
from ko_jax.data.roles import assign_roles
from ko_jax.data.scoring import refuse_unscored, score
from ko_jax.data.screening import to_predictor
from ko_jax.data.spec import LAYOUT, DataSpec
from ko_jax.data.straight_lining import find_straight_liners
from ko_jax.errors import InputError

KEEP_BY_NAME = "Name one in `predictors` to keep it."


def prepare(data: Any, spec: DataSpec) -> Dataset:
    """Read, score and screen the data. Whatever is dropped, recoded or doubted is in the result's notes."""
    if spec.items is None and spec.outcome is None:
        raise InputError("Say what measures the outcome: `items` (test questions) or `outcome` (an observed score).")
    dataset = Preparation(data, spec, Findings(strict=True)).run()
    assert dataset is not None
    return dataset


class Preparation:
    """The steps in their order, over the columns and rows that are still in play.

    With lenient findings every column is read and a refused one is passed over, which is what `inspect` shows.
    """

    def __init__(self, data: Any, spec: DataSpec, findings: Findings) -> None:
        self.spec, self.findings = spec, findings
        self.layout = {name: value for name in LAYOUT if (value := getattr(spec, name)) is not None}
        self.header = column_names(data, **{name: value for name, value in self.layout.items() if name != "decimal"})
        self.roles = assign_roles(self.header, spec, findings)
        self.item_table: pd.DataFrame | None = None
        self.columns: dict[str, Column] = {}
        self.index = np.empty(0)
        self._read_item_table()
        self._read(data)

    def run(self) -> Dataset | None:
        """Return the data set, or None if lenient findings hold a refusal or there is no outcome."""
        roles, findings = self.roles, self.findings
        self._warn_of_unused_design()
        self._leave_out_lookalikes()
        fits = self._check_size(len(self.index), len(self._live(roles.predictors)) + len(roles.scales))
        self._check_cells()
        self._choose_rows()
        if not fits or len(self.index) < limits.FEWEST_STUDENTS:
            return None
        items, outcome = self._measure_outcome()
        cluster, weights, replicates, factor = self._design()
        predictors = self._predictors(items or outcome, cluster)
        findings.checkpoint()
        if findings.messages(refusal=True) or (items is None and outcome is None):
            return None
        notes = tuple(findings.messages(refusal=False))
        return Dataset(
            self.index, predictors, items, outcome, tuple(roles.outcome), cluster, weights, replicates, factor, notes
        )

    def _read_item_table(self) -> None:
        spec, roles = self.spec, self.roles
        if spec.item_params is None:
            return
        with self.findings.catching():
            table = read_item_params(spec.item_params, spec.item_convention, spec.item_scaling)
            if not table.index.isin(self._measuring()).any():
                raise InputError(
                    f"`item_params` has rows for {quoted(table.index, 3)}, but none for an item or an indicator "
                    f"({quoted(roles.items or self._measuring(), 3) or 'there are none'}). Use the columns' names."
                )
            self.item_table = table

    def _read(self, data: Any) -> None:
        spec, roles, findings = self.spec, self.roles, self.findings
        names = self.header
        if findings.strict:
            self._check_size(0, len(roles.predictors))
            wanted, on_watch = roles.wanted, roles.cluster is None or roles.weights is None
            names = [name for name in names if name in wanted or (on_watch and lookalikes.may_be_design(name))]
        missing = spec.missing
        design = [*filter(None, [roles.cluster, roles.weights]), *roles.replicates, *roles.jackknife]
        if design and missing is not None and not isinstance(missing, Mapping):
            # Codes given for all columns do not make a gap of school 9.
            keys = match(spec.key or (), self.header, "key")
            missing = {name: missing for name in names if name not in design and name not in keys}
        options: dict[str, Any] = {"columns": names, "where": spec.where, "key": spec.key, "missing": missing}
        options["as_text"] = [roles.cluster] if roles.cluster else None
        options |= self.layout
        frame = None
        if spec.scoring is not None:
            rule = {"omitted": spec.omitted, "not_reached": spec.not_reached}
            with findings.catching():
                frame = score(data, roles.items, spec.scoring, **rule, **options)
        scored = frame is not None
        frame = read(data, **options) if frame is None else frame
        # pandas copies attrs at every access to a column.
        metadata, frame.attrs = frame.attrs, {}
        for note in metadata.get("notes", ()):
            findings.note(note)
        self.index = frame.index.to_numpy()
        self.columns = {
            name: to_column(name, series, metadata, as_names=name == roles.cluster) for name, series in frame.items()
        }
        if not scored:
            self._refuse_unscored(frame, metadata)

    def _refuse_unscored(self, frame: pd.DataFrame, metadata: dict[str, Any]) -> None:
        suspects = [
            column.name
            for column in self._live(self.roles.items)
            if self.roles.types.get(column.name) != "continuous" and column.size
            if column.value_labels or not column.numeric or column.distinct[0] < 0 or column.distinct[-1] > 2
        ]
        for names in [suspects] if self.findings.strict and suspects else [[name] for name in suspects]:
            items = frame[names]
            items.attrs = {
                kind: {name: described[name] for name in names if name in described}
                for kind, described in metadata.items()
                if isinstance(described, dict)
            }
            try:
                refuse_unscored(items, names)
            except InputError:
                if self.findings.strict:
                    raise
                found = listing(self.columns[names[0]].level_names(), 4)
                self.findings.refuse("Items that look unscored", names[0], found, "Give `scoring`, or `missing`.")

    def _measuring(self) -> list[str]:
        return [*self.roles.items, *(name for names in self.roles.scales.values() for name in names)]

    def _live(self, names: list[str]) -> list[Column]:
        """Return those of the columns that have been neither left out nor refused."""
        gone = self.findings.left_out | self.findings.refused | set(self.roles.scales)
        return [self.columns[name] for name in names if name not in gone]

    def _check_size(self, students: int, predictors: int) -> bool:
        fits = limits.check_size(students, predictors, len(self._measuring()), self.findings)
        self.findings.checkpoint()
        return fits

    def _warn_of_unused_design(self) -> None:
        roles = self.roles
        for name, column in self.columns.items():
            if column.size < 2 or roles.role_of.get(name) in ("item", "outcome", "indicator"):
                continue
            if roles.cluster is None and column.size < column.observed and lookalikes.is_school(column):
                cure = "Ignoring schools can cause false selections: pass the school's id as `cluster`."
                self.findings.warn("`cluster` is not given, but the data seem to hold school ids", name, cure=cure)
            if roles.weights is None and lookalikes.is_weight(column, self.header):
                cure = "Without them the findings are about the sample, not the population."
                self.findings.warn("`weights` is not given, but the data seem to hold weights", name, cure=cure)

    def _leave_out_lookalikes(self) -> None:
        roles, findings = self.roles, self.findings
        weights = self.columns[roles.weights] if roles.weights else None
        for column in self._live(roles.predictors):
            name = column.name
            if column.size < 2:
                continue
            kind = lookalikes.lookalike(column, self.header, weights)
            if self.item_table is not None and name in self.item_table.index:
                kind = "items, having a row in `item_params`"
            if name in roles.named:
                if kind:
                    findings.warn(f"Kept because they were named, though they could be taken as {kind}", name)
            elif kind:
                findings.leave_out(f"as {kind}", name, cure=KEEP_BY_NAME)
            elif column.storage == "unusable":
                findings.leave_out("as dates or other objects", name, cure="Turn one into numbers to use it.")
            elif not column.numeric and column.size > limits.MOST_LEVELS and not stray_words(column):
                findings.leave_out(f"as text with more than {limits.MOST_LEVELS} levels", name, str(column.size))

    def _check_cells(self) -> None:
        roles, findings = self.roles, self.findings
        ordered = [*roles.outcome, *self._measuring()]
        for column in self._live([*ordered, *roles.predictors, *filter(None, [roles.weights]), *roles.replicates]):
            check_cells(column, roles.types.get(column.name), findings)
        for column in self._live(ordered):
            if column.size:
                require_numbers(column, findings)
        for column in self._live([*ordered, *roles.predictors]):
            check_missing_codes(column, roles.types.get(column.name), findings)
        findings.checkpoint()

    def _choose_rows(self) -> None:
        roles, findings = self.roles, self.findings
        if outcome := self._live(roles.outcome):
            self._drop_rows(~np.all([column.seen for column in outcome], axis=0), "with a gap in the outcome")
        if items := self._live(roles.items):
            self._drop_rows(~np.any([column.seen for column in items], axis=0), "with no answer to any item")
        if roles.weights and self._live([roles.weights]):
            weights = self.columns[roles.weights]
            if survey_design.check_weights(weights, findings):
                self._drop_rows(weights.values() == 0, f"whose weight {roles.weights!r} is zero")
        findings.checkpoint()
        if self.spec.straight_liners == "drop":
            predictors, indicators = (
                [c for c in self._live(names) if c.numeric and roles.types.get(c.name) != "nominal"]
                for names in (roles.predictors, self._measuring()[len(roles.items) :])
            )
            self._drop_rows(find_straight_liners(predictors, indicators, len(self.index), findings))
        limits.check_students(len(self.index), findings)
        findings.checkpoint()

    def _drop_rows(self, dropped: np.ndarray, why: str = "") -> None:
        if not dropped.any():
            return
        if why:
            self.findings.note(f"Dropped {counted(dropped.sum(), 'row')} of {len(dropped):,} {why}.")
        rows = np.flatnonzero(~dropped)
        self.index = self.index[rows]
        self.columns = {name: column.take(rows) for name, column in self.columns.items()}

    def _measure_outcome(self) -> tuple[Indicators | None, np.ndarray | None]:
        roles, findings = self.roles, self.findings
        items = outcome = None
        if columns := self._live(roles.outcome):
            outcome = build_outcome(columns, findings)
        elif columns := self._live(roles.items):
            items = build_indicators(None, columns, self.item_table, roles.types, findings)
        if items and (unmeasured := np.isnan(items.responses).all(axis=1)).any():
            self._drop_rows(unmeasured, "with answers only to items that were left out")
            items = replace(items, responses=items.responses[~unmeasured])
            limits.check_students(len(self.index), findings)
        findings.checkpoint()
        return items, outcome

    def _design(self) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray | None, float]:
        roles, findings, columns = self.roles, self.findings, self.columns
        cluster = survey_design.build_cluster(columns[roles.cluster], findings) if roles.cluster else None
        weights, replicates, factor = None, None, 0.0
        if roles.weights and roles.weights not in findings.refused:
            weights = survey_design.build_weights(columns[roles.weights], findings)
            if roles.jackknife:
                zone, half = (columns[name] for name in roles.jackknife)
                replicates, factor = survey_design.build_jackknife(zone, half, weights, findings)
            elif given := self._live(roles.replicates):
                replicates, factor = survey_design.build_replicates(
                    given, weights, self.spec.replicate_method, findings
                )
        findings.checkpoint()
        return cluster, weights, replicates, factor

    def _predictors(self, outcome: Indicators | np.ndarray | None, cluster: np.ndarray | None) -> tuple[Predictor, ...]:
        roles, findings = self.roles, self.findings
        predictors = [predictor for name in roles.predictors if (predictor := self._predictor(name))]
        findings.types |= {predictor.name: predictor.type for predictor in predictors}
        findings.checkpoint()

        def remaining(*, scales: bool) -> list[Predictor]:
            return [p for p in predictors if p.name not in findings.left_out and (scales or not p.indicators)]

        if outcome is not None:
            leave_out_outcome_copies(remaining(scales=False), outcome, roles.named, findings)
        if cluster is not None:
            survey_design.leave_out_school_level(remaining(scales=True), cluster, findings)
        leave_out_duplicates(remaining(scales=False), self.columns, roles.named, findings)
        if not remaining(scales=True):
            reasons = [note for note in findings.messages(refusal=False) if note.startswith("Left out")]
            findings.refuse(
                f"No predictor remains. Name some with `predictors` or `scales`. {' '.join(reasons)}".strip()
            )
            return ()
        predictors = resolve_gap_patterns(remaining(scales=True), findings)
        terms = sum(max(1, len(predictor.levels) - 1) for predictor in predictors)
        limits.check_terms(len(self.index), 0 if cluster is None else int(cluster.max()) + 1, terms, findings)
        # A group takes the place of its first member.
        place: dict[tuple[bool, str], int] = {}
        return tuple(sorted(predictors, key=lambda p: place.setdefault((not p.group, p.group or p.name), len(place))))

    def _predictor(self, name: str) -> Predictor | None:
        roles, findings = self.roles, self.findings
        group = None if name in roles.controls else roles.group_of.get(name, name)
        if name in roles.scales:
            block = build_indicators(name, self._live(roles.scales[name]), self.item_table, roles.types, findings)
            return Predictor(name, "scale", None, (), block, group) if block else None
        if name in findings.left_out or name in findings.refused:
            return None
        return to_predictor(self.columns[name], roles.types.get(name), group, findings)
