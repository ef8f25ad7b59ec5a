"""One selection for each country, or each value of any column, and the tables across them."""

import hashlib
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
from pandas.api.types import is_hashable

from ko_jax.errors import InputError
from ko_jax.notes import texts
from ko_jax.report import captions, study_captions
from ko_jax.report.content import Summary, Table, Verdict, abridged, counted
from ko_jax.report.files import FilePath, write_file
from ko_jax.report.findings import Findings
from ko_jax.results import by_values, comparison, levels, replicated, selection, storage, verdicts
from ko_jax.results.directions import aligned_units
from ko_jax.results.fitted import Shown
from ko_jax.results.samples import calibrated_apart
from ko_jax.results.selection import Selection

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Study(Shown):
    """The selections of `ko.select(..., by=...)`. Each has its own bound; `replicated` has one across them."""

    by: str
    results: dict[Any, Selection]
    failures: dict[Any, str]  # Why a value has no result.
    rows_left_out: int = 0  # Those with no value of `by`.

    @property
    def table(self) -> pd.DataFrame:
        """Each result's table, by value and predictor."""
        return self._stacked(lambda result: result.table)

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each result's coefficients, by value and term."""
        return self._stacked(lambda result: result.coefficients)

    @property
    def effects(self) -> pd.DataFrame:
        """Each result's effects, by value and predictor. The intervals are simultaneous within each value."""
        return self._stacked(lambda result: result.effects)

    @property
    def frequencies(self) -> pd.DataFrame:
        """Selection frequencies, predictors by values. NaN where a predictor was not tested."""
        columns = {value: result.table["frequency"] for value, result in self.results.items()}
        return pd.DataFrame(columns).reindex(self._overview().index).rename_axis(columns=self.by)

    @property
    def samples(self) -> pd.DataFrame:
        """By value: students, schools (with `cluster`), the outcome's mean and SD, and the number selected."""
        rows = {value: _sample(result) for value, result in self.results.items()}
        table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=self.by))
        return table if table["schools"].any() else table.drop(columns="schools")

    @property
    def notes(self) -> list[str]:
        """Failures and warnings. Each result has its own notes in full."""
        return self._notes(with_levels=True)

    def compare(self, a: Any, b: Any) -> pd.DataFrame:
        """Return a's effects less b's, by term: difference, se, the 95% interval `lower` to `upper`, and p.

        The errors allow for schools that the groups share. `.attrs["notes"]` says how, and what was not compared.
        """
        a, b, values = self._value(a), self._value(b), list(self.results)
        if a == b:
            raise InputError(f"compare() needs two different values of {self.by}; got {a!r} twice.")
        names, lead = (f"{self.by}={a}", f"{self.by}={b}"), int(values.index(b) < values.index(a))
        table = comparison.compare((self.results[a], self.results[b]), names, lead)
        for note in table.attrs["notes"]:
            if note.startswith((comparison.NOT_COMPARED, comparison.WEAK_LINK)):
                warnings.warn(note.removeprefix("Warning: "), stacklevel=2)
        return table

    def replicated(self, at_least: int) -> Selection:
        """Select the predictors that have an effect in at least so many groups, at this study's error rate."""
        return replicated.replicated(self.by, self.results, at_least, self._notes(with_levels=False))

    def at(self, **level: Any) -> "Study":
        """Return the study at another error rate or vote, as `Selection.at` does."""
        return replace(self, results={value: result.at(**level) for value, result in self.results.items()})

    def on_scale(self, points: float = 100, **scale: Any) -> "Study":
        """Return the study with its coefficients on a reporting scale, as `Selection.on_scale` does."""
        return replace(
            self, results={value: result.on_scale(points, **scale) for value, result in self.results.items()}
        )

    def plot(self) -> "Figure":
        """Draw the predictors by the values of `by`: each one's selection frequency, and the sign where selected."""
        from ko_jax.report import plots

        units, frequencies = aligned_units(self.results), self.frequencies
        marks = units["direction"][units["selected"]]
        by_value = {value: own.droplevel(0) for value, own in marks.groupby(level=0, sort=False)}
        about = self._overview()
        words = about[["label"]].assign(comparison=("towards " + about["towards"]).where(about["towards"] != "", ""))
        return plots.side_by_side(frequencies, pd.DataFrame(by_value, frequencies.index, frequencies.columns), words)

    def report(self, path: FilePath) -> Path:
        """Write one self-contained HTML page: each group's findings, the checks, the methods and the tables."""
        from ko_jax.report.html import Picture, page_html
        from ko_jax.report.plots import svg_bytes

        picture = Picture(study_captions.PLOT_TITLE, svg_bytes(self.plot()), study_captions.PLOT)
        shown = {} if self._is_large else self.results  # Otherwise each group's own report has its bends.
        bends = [each for value, result in shown.items() for each in result._bend_pictures(f"{self.by}={value}")]
        parts = f"Knockoff selection by {self.by}", self._summary(), self._tables(), self._methods()
        if self._is_large:
            return write_file(path, page_html(*parts, bends=bends, leading=picture))
        return write_file(path, page_html(*parts, bends=bends, pictures=[picture]))

    def save(self, path: FilePath) -> Path:
        """Write this study, without any student's data, to one file that `ko.load` reads."""
        return storage.save(path, self._saved())

    def _saved(self) -> storage.Saved:
        entries = {
            "by": self.by,
            "values": [by_values.to_json(value) for value in self.results],
            "failures": [[by_values.to_json(value), cause] for value, cause in self.failures.items()],
            "rows_left_out": self.rows_left_out,
        }
        parts = {str(number): result._saved() for number, result in enumerate(self.results.values())}
        return storage.Saved("study", entries, {}, parts)

    def _methods(self) -> list[str]:
        value, first = next(iter(self.results.items()))
        opening = (
            f"We selected predictors for each of {counted(len(self.results), 'value')} of {self.by} apart. "
            f"{study_captions.APART} What follows describes {self.by}={value}. The others were run alike, and each "
            "one's own report has its figures."
        )
        return [opening, *first._methods()]

    def _stacked(self, table_of: Callable[[Selection], pd.DataFrame]) -> pd.DataFrame:
        return pd.concat({value: table_of(result) for value, result in self.results.items()}, names=[self.by])

    def _value(self, given: Any) -> Any:
        """Return the value of `by` that is this one, or that is written like it."""
        values = [*self.results, *self.failures]
        found = [value for value in values if is_hashable(given) and value == given]
        found += [value for value in values if str(value) == str(given)]
        if not found:
            choices = ", ".join(map(str, self.results))
            raise InputError(f"{given!r} is not a value of {self.by} in this study. Choose from {choices}.")
        if found[0] in self.failures:
            raise InputError(f"{self.by}={found[0]} has no result. {self.failures[found[0]]}")
        return found[0]

    def _notes(self, with_levels: bool) -> list[str]:
        notes = [f"Warning: {self.by}={value} has no result. {cause}" for value, cause in self.failures.items()]
        if self.rows_left_out:
            notes.append(f"Left out {counted(self.rows_left_out, 'row')} with no value of {self.by!r}.")
        facts = next(iter(self.results.values())).record.facts
        if facts.scale_per == "sd" and facts.common_scale:
            notes.append(
                "Warning: per='sd' gives each group its own SD as the unit. per='unit' keeps the common scale."
            )
        if apart := calibrated_apart(each.schools.record for each in self.results.values() if each.schools):
            notes.append(f"Each group has its own unit for the schools' scales, so do not compare: {', '.join(apart)}.")
        shared: dict[str, list[str]] = {}
        for value, result in self.results.items():
            own = texts(result.record.notes)
            for note in result.notes if with_levels else own:
                if verdicts.is_doubt(note) or note not in own:
                    shared.setdefault(note, []).append(str(value))
        notes += [f"{note} ({self.by}: {', '.join(values)})" for note, values in shared.items()]
        if any(str(note) not in shared for result in self.results.values() for note in result.record.notes):
            notes.append(
                f"What was dropped or recoded for each value of {self.by} is in that result's notes and report."
            )
        return notes

    def _overview(self) -> pd.DataFrame:
        table = aligned_units(self.results)
        signs = table["direction"].where(table["selected"], "")
        rows = table.assign(positive=signs == "+", negative=signs == "-")
        overview = rows.groupby(level=1, sort=False).agg(
            tested=("selected", "size"),
            selected=("selected", "sum"),
            positive=("positive", "sum"),
            negative=("negative", "sum"),
            frequency=("frequency", "mean"),
            towards=("towards", "first"),
            label=("label", "first"),
        )
        return overview.sort_values(["selected", "frequency"], ascending=False, kind="stable")

    def _tables(self) -> dict[str, Table]:
        first = next(iter(self.results.values()))
        apart = calibrated_apart(result.record for result in self.results.values())
        return {
            "selection": Table("Selection", self.table, captions.SELECTION),
            **self._effect_tables(),
            "frequencies": Table("Selection frequencies", self.frequencies, "An empty cell was not tested."),
            "overview": Table("Overview", self._overview(), captions.across(self.by)),
            "coefficients": first._coefficient_table()._replace(
                frame=self._stacked(lambda result: result._coefficient_table().frame)
            ),
            "samples": Table("Samples", self.samples, study_captions.samples(first._unit, "outcome" not in apart)),
            **self._school_tables(),
            "checks": verdicts.as_table(self._checks()),
        }

    def _effect_tables(self) -> dict[str, Table]:
        if any(result.record.effects is None for result in self.results.values()):
            return {}
        frame = self._stacked(lambda result: result._effect_tables()["effects"].frame)
        return {"effects": Table("Effects", frame, self._note_on_effects(next(iter(self.results.values()))))}

    def _note_on_effects(self, first: Selection) -> str:
        """One result's own note gives its sample, which is not the other groups'."""
        bound = levels.statement(first.level, first.bound)
        return f"{captions.effects(first._unit, first.record.facts)} {bound} {study_captions.each_apart(self.by)}"

    @property
    def _is_large(self) -> bool:
        return len(self.results) > replicated.MOST_GROUPS_SHOWN

    def _checks(self) -> list[Verdict]:
        return verdicts.verdicts(verdicts.worst(result._statuses() for result in self.results.values()), self.notes)

    def _findings(self) -> list[Findings]:
        blocks = []
        for value, result in self.results.items():
            own, *between = result._findings(f"{self.by}={value}: {result._headline()}")
            blocks.append(
                own._replace(
                    caption=f"{result._on_units()} {result._on_intervals} {own.caption}".strip(),
                    is_folded=self._is_large,
                )
            )
            blocks += [
                each._replace(title=f"{self.by}={value}. {each.title}", is_folded=self._is_large) for each in between
            ]
        return blocks

    def _school_tables(self) -> dict[str, Table]:
        having = {value: result._school_tables() for value, result in self.results.items() if result.schools}
        tables = {
            name: table._replace(
                frame=pd.concat({value: own[name].frame for value, own in having.items()}, names=[self.by])
            )
            for name, table in next(iter(having.values()), {}).items()
        }
        if "school_effects" in tables:
            first = next(result.schools for result in self.results.values() if result.schools)
            tables["school_effects"] = tables["school_effects"]._replace(caption=self._note_on_effects(first))
        return tables

    def _summary(self) -> Summary:
        first, overview = next(iter(self.results.values())), self._overview()
        total = len(self.results) + len(self.failures)
        headline = (
            f"Selected apart for {len(self.results)} of {counted(total, 'value')} of {self.by}, at "
            f"{levels.name(first.level)}. Within each: {levels.promise(first.level, first.bound)}."
        )
        counts = ", ".join(f"{value}: {len(result.selected)}" for value, result in self.results.items())
        found = overview[overview["selected"] > 0]
        lines = [
            f"Predictors selected, by {self.by}. {counts}."
            if len(found)
            else "No predictor was selected for any of them."
        ]
        lines += [captions.WITHIN_SCHOOLS] * bool(first.record.facts.schools)
        lines += [study_captions.READING] * bool(len(found))
        caption = f"{captions.across(self.by)} Each one's effects are in the table 'effects', and in the report."
        tables = [abridged(Table("Overview", found, caption), ".table")] * (self._is_large and len(found) > 0)
        if self._is_large and not len(found):
            nearest = overview.head(selection.NEAREST_SHOWN)
            tables = [Table(captions.NEAREST, nearest, f"{captions.NEAREST}. {captions.across(self.by)}")]
        return Summary(headline, lines, tables, self.notes, self._findings(), self._checks())


def _sample(result: Selection) -> dict[str, float]:
    facts, points = result.record.facts, result._points_per_unit
    mean = 0 if facts.scale_per == "sd" else facts.trait_mean
    return {
        "students": facts.students,
        "schools": facts.schools,
        "trait_mean": facts.scale_origin + points * mean,
        "trait_sd": points * facts.trait_sd,
        "selected": len(result.selected),
    }


def from_saved(saved: storage.Saved) -> Study:
    entries = saved.entries
    values, parts = map(by_values.from_json, entries["values"]), map(selection.from_saved, saved.parts.values())
    failures = {by_values.from_json(value): cause for value, cause in entries["failures"]}
    return Study(entries["by"], dict(zip(values, parts, strict=True)), failures, entries["rows_left_out"])


def file_stem(by: str, value: Any) -> str:
    """Return a name that is safe on any system and is this value's alone, even where letter case is ignored."""
    column, text = (re.sub(r"[^A-Za-z0-9_]+", "_", str(part))[:40] for part in (by, value))
    if text == str(value) and text == text.upper():
        return f"{column}-{text}"
    return f"{column}-{text}-{hashlib.sha256(str(value).encode()).hexdigest()[:8]}"
