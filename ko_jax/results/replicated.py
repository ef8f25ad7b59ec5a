"""What `Study.replicated` returns: the predictors that have an effect in at least so many groups."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ko_jax.engine import Vote, error_level, replicated_statistics
from ko_jax.errors import InputError
from ko_jax.record import Facts, FitRecord
from ko_jax.report import captions, methods, study_captions
from ko_jax.report.content import Summary, Table, abridged, counted
from ko_jax.report.facts import sample_phrase
from ko_jax.results import levels, storage, verdicts, wording
from ko_jax.results.directions import aligned_units
from ko_jax.results.fitted import IN_TRAIT_UNITS, Absent
from ko_jax.results.samples import shared_clusters
from ko_jax.results.selection import BY_PREDICTOR, NEAREST_SHOWN, Selection
from ko_jax.results.upgrade import note_from

SHARED_FACTS = ("standard_errors", "thresholds")  # They decide the words for the errors and the unit.
MOST_GROUPS_SHOWN = 4  # With more, a table across the groups leads, and their own effects fold away.


def _absent(name: str) -> Any:
    def refuse(_: object) -> None:
        raise Absent(
            f"A replicated selection has no {name}, since each group has its own fit. See study.coefficients, or "
            "each of study.results."
        )

    return property(refuse)


@dataclass(frozen=True, eq=False)
class Replicated(Selection):
    """A selection on statistics that combine several groups'. Its record describes the tested units, and no fit."""

    _TITLE: ClassVar[str] = "Replicated selection"
    _PLOTS: ClassVar[tuple[str, ...]] = ("frequencies", "effects", "quality")

    coefficients = _absent("coefficients")
    covariance = _absent("covariance")
    r_squared = _absent("R-squared")
    intercept = _absent("intercept")
    residual_variance = _absent("residual variance")
    thresholds = _absent("thresholds")
    items = _absent("items")
    traces = _absent("traces")
    convergence = _absent("convergence table")

    @property
    def table(self) -> pd.DataFrame:
        """As a single selection's, with the number of groups in which each predictor was `tested`."""
        table = super().table
        table.insert(len(table.columns) - 1, "tested", self.record.predictors["tested"])
        return table

    @property
    def effects(self) -> pd.DataFrame:
        """Each group's own effects, by predictor and group, in the order of `table`. `selected` is this selection's."""
        stored, facts, table = self._stored("effects"), self.record.facts, self.table
        points = (facts.scale_points or 1) / (stored["trait_sd"] if facts.scale_per == "sd" else 1)
        effects = stored.assign(**{name: stored[name] * points for name in IN_TRAIT_UNITS if name in stored})
        effects = effects.assign(selected=stored["tested_as"].isin(self.selected)).drop(columns="trait_sd")
        effects = effects.iloc[table.index.get_indexer(stored["tested_as"]).argsort(kind="stable")]
        return effects.set_index(["predictor", "group"]).rename_axis(["predictor", facts.by])

    def _saved(self) -> storage.Saved:
        return super()._saved()._replace(kind="replicated")

    def _tables(self) -> dict[str, Table]:
        quality = f"{captions.QUALITY} {study_captions.WORST_QUALITY}"
        return {
            "selection": Table("Selection", self.table, study_captions.REPLICATED),
            **self._effect_tables(),
            "quality": Table("Knockoff quality", self.quality.rename_axis("predictor"), quality),
            "checks": verdicts.as_table(self._checks()),
        }

    def _effect_tables(self) -> dict[str, Table]:
        if self.record.effects is None:
            return {}
        facts = self.record.facts
        caption = f"{captions.effects(self._unit, facts)} Each group has intervals of its own. {self._headline()}"
        return {"effects": Table("Effects", self.effects.swaplevel(), caption)}

    def _statuses(self) -> dict[str, str]:
        return self.record.facts.checks or {}

    def _effect_rows(self) -> pd.DataFrame:
        effects = self.effects.reset_index(level=1, names=["predictor", "group"])
        return effects.assign(comparison=f"{self.record.facts.by}=" + effects["group"] + ": " + effects["comparison"])

    def _on_units(self) -> str:
        return f"Each group has its own effects and intervals, in {self._unit}."

    def _headline(self) -> str:
        facts, count, tested = self.record.facts, len(self.selected), counted(self.statistics.shape[1], "predictor")
        question = f"as having an effect for at least {facts.at_least} of {counted(facts.groups, 'value')}"
        question += f" of {facts.by}, at {levels.name(self.level)}"
        if not count:
            return f"No predictor was selected {question}, out of {tested}."
        return f"Selected {count} of {tested} {question}: {levels.promise(self.level, self.bound)}."

    def _summary(self) -> Summary:
        facts, table = self.record.facts, self.table
        lines = [f"Data: {sample_phrase(facts)}.", *[captions.WITHIN_SCHOOLS] * bool(facts.schools)]
        lines += [captions.DECOYS if self.selected else captions.NOTHING_SELECTED, self._on_units()]
        findings, tables = [] if self.record.effects is None else self._findings(), []
        if not findings or facts.groups > MOST_GROUPS_SHOWN:
            findings = [
                block._replace(title=block.title or "Each group's effects", is_folded=True) for block in findings
            ]
            is_shown = table["selected"] | table["borderline"]
            is_shown.iloc[:NEAREST_SHOWN] |= not self.selected
            shown = table[is_shown].drop(columns=["statistic", "s"])
            rest = len(table) - len(shown)
            caption = f"Not shown: {counted(rest, 'other predictor')}, not selected. " * bool(rest)
            caption = f"{captions.NEAREST}. " * (not self.selected) + caption + study_captions.REPLICATED_IN_BRIEF
            tables = [abridged(Table("Selection", shown, caption), ".table")]
        run = f"Knockoffs: {counted(len(self.statistics), 'copy')} for each value."
        return Summary(self._headline(), lines, tables, self.notes, findings, self._checks(), [run])

    def _page_summary(self) -> Summary:
        return self._summary()

    def _methods(self) -> list[str]:
        facts, votes = self.record.facts, self._votes
        rule = study_captions.replication_paragraph(facts.at_least, facts.groups, facts.by)
        return [
            f"{rule} {self._headline()}",
            methods.knockoff_paragraph(
                facts, self.record.settings, len(self.statistics), self.level.kind, votes.copy_pfer, votes.needed
            ),
            study_captions.replication_assumptions(facts.at_least),
            methods.assumptions_paragraph(facts, votes.bound, votes.worst_case_bound, votes.halved),
            *[methods.EFFECTS] * (self.record.effects is not None),
        ]


def _check_independence(by: str, results: Mapping[Any, Selection]) -> None:
    for value, result in results.items():
        if result.record.facts.schools and result.record.clusters is None:
            raise InputError(
                f"The result for {by}={value} was saved by an earlier ko-jax, and does not say which schools it holds. "
                "Run the study again."
            )
    for (one, first), (other, second) in combinations(results.items(), 2):
        pair = f"{by}={one} and {by}={other}"
        if shared := shared_clusters(first.record, second.record):
            raise InputError(
                f"{pair} share {counted(shared, 'school')}, and the bound needs independent samples. Use compare() "
                "for groups within schools. If the schools differ, and only their ids start again for each value, put "
                f"the column first in `cluster`: cluster=[{by!r}, ...]."
            )
        if len({each.facts.stream or each.settings.get("seed", 0) for each in (first.record, second.record)}) == 1:
            raise InputError(
                f"The knockoffs of {pair} were drawn from one seed, and the bound needs independent ones. Run the "
                "study again with ko.select(by=...), which gives each value its own."
            )
        if len(first.statistics) != len(second.statistics):
            raise InputError(f"{pair} have different numbers of knockoff copies. Run them with the same `copies`.")


def _units(results: Mapping[Any, Selection], at_least: int) -> pd.DataFrame:
    """Describe each tested unit by the groups that select it, and by no fewer than its `at_least` strongest."""
    rows, units = {}, aligned_units(results)
    for name, own in units.groupby(level=1, sort=False):
        own = own.droplevel(1)
        speaking = own[own["selected"] | (own["statistic"].rank(ascending=False, method="first") <= at_least)]
        marks = {
            column: "; ".join(f"{text} ({value})" for value, text in speaking[column].items() if text)
            for column in ("shape", "item_bias")
        }
        direction = speaking["direction"].iloc[0] if speaking["direction"].nunique() == 1 else ""
        described = {"type": " or ".join(own["type"].unique()), "tested_as": name, "label": own["label"].iloc[0]}
        rows[name] = described | {
            "direction": direction,
            "towards": own["towards"].iloc[0],
            **marks,
            "tested": len(own),
        }
    return pd.DataFrame.from_dict(rows, orient="index")


def _effects(results: Mapping[Any, Selection]) -> pd.DataFrame | None:
    """Stack the groups' effects of the tested predictors, in trait units."""
    tables = []
    for value, result in results.items():
        if (effects := result.record.effects) is None:
            return None
        own = effects.join(wording.described(result.record)[["shape", "tested_as"]]).query("tested_as != ''")
        tables.append(own.assign(predictor=own.index, group=str(value), trait_sd=result.record.facts.trait_sd))
    return pd.concat(tables, ignore_index=True).sort_values("predictor", kind="stable", ignore_index=True)


def _notes(by: str, results: Mapping[Any, Selection], units: pd.DataFrame, at_least: int) -> list[str]:
    notes = []
    if too_few := units.index[units["tested"] < at_least].tolist():
        names = ", ".join(map(repr, too_few))
        notes.append(f"Tested for fewer than {at_least} values of {by}, and so never selected: {names}.")
    if units["tested"].between(at_least, len(results) - 1).any():
        notes.append(f"A value of {by} for which a predictor was not tested gives no evidence for it.")
    if not any(result.record.facts.schools for result in results.values()):
        notes.append(study_captions.sharing(0, by_replicates=False, has_clusters=False))
    return notes


def replicated(by: str, results: Mapping[Any, Selection], at_least: int, notes: Sequence[str]) -> Replicated:
    """Combine the results' statistics, and select at their error rate. `notes` are the study's."""
    if isinstance(at_least, bool) or not isinstance(at_least, Integral) or not 1 <= at_least <= len(results):
        raise InputError(
            f"at_least must be a whole number from 1 to {len(results)}, the number of values of {by} that have a "
            f"result; got {at_least!r}."
        )
    _check_independence(by, results)
    at_least, first = int(at_least), next(iter(results.values()))
    units, all_facts = _units(results, at_least), [result.record.facts for result in results.values()]
    stacked = [result.statistics.reindex(columns=units.index, fill_value=0) for result in results.values()]
    statistics = pd.DataFrame(replicated_statistics(np.array(stacked), at_least), first.statistics.index, units.index)
    qualities = pd.concat([result.quality for result in results.values()]).groupby(level=0, sort=False)
    quality = qualities.agg({"s": "min", "exchangeability": "max", "too_close": "any"})
    facts: dict[str, Any] = {
        "by": by,
        "at_least": at_least,
        "groups": len(results),
        "weighted": first.record.facts.weighted,
    }
    facts |= {name: sum(getattr(each, name) for each in all_facts) for name in ("students", "schools")}
    facts |= {
        name: fact
        for name, fact in vars(first.record.facts).items()
        if name.startswith("scale_") or name in SHARED_FACTS
    }
    facts["checks"] = verdicts.worst(verdicts.of_selection(each.record, each.quality) for each in results.values())
    settings = dict(first.record.settings)
    if where := {name: value for name, value in settings.pop("where", {}).items() if name != by}:
        settings["where"] = where
    no_fit = {name: pd.DataFrame() for name in storage.RECORD_TABLES if name != "predictors"}
    notes = (*notes, *_notes(by, results, units, at_least))
    record = FitRecord(
        predictors=units,
        facts=Facts(**facts),
        settings=settings | {"by": by, "at_least": at_least},
        notes=tuple(map(note_from, notes)),
        effects=_effects(results),
        **no_fit,
    )
    return Replicated(record, statistics, quality, first.level, first.vote)


def from_saved(saved: storage.Saved) -> Replicated:
    tables, entries = saved.tables, saved.entries
    votes = Vote(**{name: tables["votes"][name].to_numpy() for name in BY_PREDICTOR}, **entries["rule"])
    level = error_level(**entries["level"])
    result = Replicated(
        saved.record, tables["statistics"], tables["quality"], level, entries["vote"], saved_votes=votes
    )
    result._summary()  # A column or a fact that is absent should fail here, as damage.
    return result
