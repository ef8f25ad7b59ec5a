"""What `select` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from ko_jax.engine import Level, Vote, aggregate, error_level
from ko_jax.errors import InputError
from ko_jax.report import captions, methods
from ko_jax.report.content import Summary, Table, counted
from ko_jax.report.files import FilePath
from ko_jax.report.findings import Finding, Findings
from ko_jax.results import format_1, levels, storage, verdicts, wording
from ko_jax.results.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ko_jax.report.forest import Bend
    from ko_jax.report.html import Picture

PRODUCTS = {"first": str, "second": str, "frequency": float, "z": float}
MOST_PFER = 10  # Up to which the vote's bound is the level.
NEAREST_SHOWN = 3
BY_PREDICTOR = ("frequency", "selected", "borderline")
EARLIER_RULES = (
    "This result was saved in format 1, and keeps that release's selection rules. Its statistic did not allow for "
    "bends, products or gaps' indicators, any of which can break the bound. Run it again for today's."
)


@dataclass(frozen=True, eq=False)
class Selection(Fitted):
    """The predictors selected at an error rate, with the fit behind them."""

    statistics: pd.DataFrame  # Copies by tested units: predictors, or groups of them.
    quality: pd.DataFrame  # By tested unit: s, exchangeability, too_close.
    level: Level
    vote: float
    live: Any = field(default=None, repr=False, compare=False)  # The data and the fitted state. Never saved.
    # The products of two predictors that the statistic had to allow for: first, second, frequency, z. Exploratory.
    interactions: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=list(PRODUCTS)).astype(PRODUCTS))
    saved_votes: Vote | None = None  # A loaded result keeps the selection that it was saved with.
    # The selection between schools, with `school_predictors` or `contextual`. It has a bound of its own.
    schools: "Selection | None" = field(default=None, kw_only=True)

    _TITLE: ClassVar[str] = "Knockoff selection"
    _PLOTS: ClassVar[tuple[str, ...]] = ("frequencies", *Fitted._PLOTS, "quality")

    def __post_init__(self) -> None:
        # Voting now makes a bad level or a statistic that is not finite fail here, and not at the first print.
        _ = self._votes

    @cached_property
    def _votes(self) -> Vote:
        rule = format_1.vote_as_saved if self.record.facts.rules == 1 else aggregate
        return self.saved_votes or rule(self.statistics.to_numpy(dtype=float), self.level, self.vote)

    @property
    def selected(self) -> list[str]:
        """The selected predictors, or groups, in the order of `table`."""
        table = self.table
        return table.index[table["selected"]].tolist()

    @property
    def table(self) -> pd.DataFrame:
        """By tested predictor or group, ranked by selection frequency and then by mean statistic."""
        units = self._units
        table = pd.DataFrame(
            {
                "type": units["type"],
                "frequency": self._votes.frequency,
                "selected": self._votes.selected,
                "direction": units["direction"],
                "towards": units["towards"],
                "shape": units["shape"],
                "item_bias": units["item_bias"].where(self._votes.selected | self._votes.borderline, ""),
                "borderline": self._votes.borderline,
                "statistic": self.statistics.to_numpy(dtype=float).mean(axis=0),
                "s": self.quality["s"].reindex(units.index).astype(float),
                "label": units["label"],
            }
        )
        return table.sort_values(["frequency", "statistic"], ascending=False, kind="stable").rename_axis("predictor")

    @property
    def effects(self) -> pd.DataFrame:
        """As a model's, in the order of `table`, with `selected` and the least pfer that selects. Controls are last."""
        effects, table = super().effects, self.table
        least, unit = self._least_pfer, self.record.predictors["tested_as"]
        place = pd.Series(range(len(table)), table.index)
        effects = effects.assign(least_pfer=unit.map(least).astype(float), selected=unit.isin(self.selected))
        return effects.iloc[unit.map(place).fillna(len(table)).argsort(kind="stable")]

    @cached_property
    def _least_pfer(self) -> pd.Series:
        least = pd.Series(float("nan"), self.statistics.columns)
        for pfer in range(MOST_PFER, 0, -1):
            least[self.at(pfer=pfer)._votes.selected] = pfer
        return least

    @property
    def bound(self) -> float:
        """The bound on the error rate that holds for this level, number of copies and vote."""
        return float(self._votes.bound)

    @property
    def notes(self) -> list[str]:
        """What was dropped, recoded or doubted, and what this error level allows."""
        if self.schools is None:
            return [*super().notes, *self._notes_on_level, *[captions.SPENT_SEPARATELY] * (self._row == "school")]
        # The notes of the schools' record are in this one's already.
        own = self._notes_on_level
        between = [captions.between_schools(note) for note in self.schools._notes_on_level if note not in own]
        return [*super().notes, *own, *between, captions.SPENT_SEPARATELY]

    @property
    def _notes_on_level(self) -> list[str]:
        biased = [
            f"Warning: the finding {name!r} rests on a few items, and would fade without them: {items}. "
            "They may be biased. Leave them out with exclude=, and see whether it stays."
            for name, items in self._units["item_bias"][self._votes.selected].items()
            if items
        ]
        on_level = levels.notes(self.statistics.to_numpy(dtype=float), self.level, self.vote, self._votes)
        earlier = [EARLIER_RULES] * (self.record.facts.rules == 1)
        return [*biased, *on_level, *earlier]

    def at(
        self,
        *,
        pfer: int | None = None,
        fdr: float | None = None,
        kfwer: tuple[int, float] | None = None,
        vote: float | None = None,
    ) -> "Selection":
        """Return the selection at another error rate or vote, with nothing refitted. What is not given stays."""
        level = self.level if pfer is None and fdr is None and kfwer is None else error_level(pfer, fdr, kfwer)
        vote = self.vote if vote is None else vote
        kept = self.saved_votes if (level, vote) == (self.level, self.vote) else None
        settings = {name: value for name, value in self.record.settings.items() if name not in levels.KINDS}
        settings |= {**levels.as_argument(level), "vote": vote}
        record = replace(self.record, settings=settings)
        schools = self.schools and self.schools.at(**levels.as_argument(level), vote=vote)
        return replace(self, record=record, level=level, vote=vote, saved_votes=kept, schools=schools)

    def _scaled(self, scale: dict[str, Any]) -> Self:
        return replace(super()._scaled(scale), schools=self.schools and self.schools._scaled(scale))

    def check(self, **options: Any) -> Any:
        """Plant known effects on these predictors and gaps, rerun, and count what is found, rightly and wrongly."""
        return self._live_for("check").check(self, **options)

    def sensitivity(self, shifts: Sequence[float] = (-1, -0.5, 0.5, 1), **options: Any) -> pd.DataFrame:
        """Return the frequencies, were the missing values higher or lower by so many SDs, and what survives."""
        return self._live_for("sensitivity").sensitivity(self, shifts=shifts, **options)

    def update(self, **arguments: Any) -> Any:
        """Select again with these arguments of `ko.select` replaced, and redo only what depends on them."""
        if set(arguments) <= {*levels.KINDS, "vote"}:
            return self.at(**arguments)
        return self._live_for("update").update(self, **arguments)

    def refit(self, **options: Any) -> Any:
        """Fit the latent regression on the selected predictors and the controls."""
        return self._live_for("refit").refit(self, **options)

    def save(self, path: FilePath) -> Path:
        """Write this result, without any student's data, to a file that `ko.load` reads."""
        return storage.save(path, self._saved())

    def _saved(self) -> storage.Saved:
        rule = self._votes._asdict()
        votes = pd.DataFrame({name: rule.pop(name) for name in BY_PREDICTOR}, self.statistics.columns)
        tables = {
            "statistics": self.statistics,
            "quality": self.quality,
            "interactions": self.interactions,
            "votes": votes,
        }
        entries = {"level": levels.as_argument(self.level), "vote": self.vote, "rule": rule}
        parts = {} if self.schools is None else {"schools": self.schools._saved()}
        return storage.with_record(storage.Saved("selection", entries, tables, parts), self.record)

    def _live_for(self, method: str) -> Any:
        if self.live is None:
            raise InputError(
                f"{method}() needs the students' data, which a saved result or one from a study does not hold. "
                f"Run ko.select on the data again, and call {method}() on what it returns."
            )
        return self.live

    @cached_property
    def _units(self) -> pd.DataFrame:
        """The description of each tested unit. A group has a direction if its members agree on one."""
        columns = ["type", "direction", "towards", "shape", "item_bias", "label"]
        predictors = self.record.predictors.reindex(columns=["tested_as", *columns]).astype(object).fillna("")
        units = predictors[columns].reindex(self.statistics.columns).astype("str")
        in_groups = predictors["tested_as"].duplicated(keep=False) | (predictors["tested_as"] != predictors.index)
        for name, members in predictors[in_groups & (predictors["tested_as"] != "")].groupby("tested_as"):
            direction = members["direction"].iloc[0] if members["direction"].nunique() == 1 else ""
            towards, shape = (
                "; ".join(f"{member}: {words}" for member, words in members[column].items() if words)
                for column in ("towards", "shape")
            )
            terms = self.record.coefficients[self.record.coefficients["predictor"].isin(members.index)]
            strongest = terms["predictor"].iloc[(terms["estimate"] / terms["se"]).abs().argmax()]
            units.loc[name] = [
                "group",
                direction,
                towards if direction else "",
                shape,
                members["item_bias"][strongest],
                ", ".join(map(str, members.index)),
            ]
        return units

    def _coefficient_table(self) -> Table:
        title, terms, caption = super()._coefficient_table()
        chosen = terms["predictor"].map(self.record.predictors["tested_as"]).isin(self.selected)
        terms.insert(terms.columns.get_loc("label"), "selected", chosen)
        return Table(title, terms, f"{caption} {captions.NOT_ADJUSTED}")

    def _tables(self) -> dict[str, Table]:
        tables = super()._tables()
        return {
            "selection": Table("Selection", self.table, captions.SELECTION),
            **{name: tables.pop(name) for name in ("effects", "coefficients") if name in tables},
            **self._school_tables(),
            "interactions": Table("Interactions", self.interactions, captions.INTERACTIONS),
            "quality": Table("Knockoff quality", self.quality.rename_axis("predictor"), captions.QUALITY),
            **tables,
        }

    def _school_tables(self) -> dict[str, Table]:
        if self.schools is None:
            return {}
        effects = self.schools._effect_tables().items()
        return {
            **{f"school_{name}": table._replace(title="Effects between schools") for name, table in effects},
            "schools": Table("Selection between schools", self.schools.table, captions.SELECTION),
            "school_coefficients": self.schools._coefficient_table()._replace(title="Coefficients between schools"),
        }

    def _effect_tables(self) -> dict[str, Table]:
        tables, bound = super()._effect_tables(), levels.statement(self.level, self.bound)
        return {name: table._replace(caption=f"{table.caption} {bound}") for name, table in tables.items()}

    @property
    def _noun(self) -> str:
        return "school predictor" if self._row == "school" else "predictor"

    def _headline(self) -> str:
        count, tested = len(self.selected), counted(self.statistics.shape[1], self._noun)
        if not count:
            return f"No {self._noun} was selected at {levels.name(self.level)}, out of {tested}."
        return f"Selected {count} of {tested} at {levels.name(self.level)}: {levels.promise(self.level, self.bound)}."

    def _plain_headline(self) -> str:
        count, tested = len(self.selected), counted(self.statistics.shape[1], self._noun)
        if not count:
            return f"{self._headline()} {captions.NOTHING_SELECTED}"
        return (
            f"{count} of {tested} {'goes' if count == 1 else 'go'} with the outcome when all the others are held "
            f"constant. Chance can add to the list: {levels.promise(self.level, self.bound)} "
            f"(at {levels.name(self.level)})."
        )

    def _statuses(self) -> dict[str, str]:
        own = verdicts.of_selection(self.record, self.quality)
        return own if self.schools is None else verdicts.worst([own, self.schools._statuses()])

    def _rows_of(self, units: pd.DataFrame, is_selected: bool) -> list[Finding]:
        """Return the findings for these rows of `table`. A group has one for each member."""
        effects, copies, rows = self._effect_rows(), len(self.statistics), []
        for name, unit in zip(units.index, units.to_dict("records"), strict=True):
            members, remarks = effects[effects["tested_as"] == name], []
            if unit["type"] == "group":
                remarks.append(f"tested in the group {name}")
            if is_selected:
                remarks += ["borderline"] * unit["borderline"] + ["rests on a few items"] * bool(unit["item_bias"])
            else:
                least = self._least_pfer[name]
                remarks.append(f"chosen by {round(unit['frequency'] * copies)} of {counted(copies, 'copy')}")
                remarks += [f"pfer={least:.0f} would select it"] * pd.notna(least)
            rows += wording.as_findings(members, remarks, is_selected)
        return rows

    def _selected_rows(self) -> list[Finding]:
        table = self.table
        return self._rows_of(table[table["selected"]], True)

    def _near_rows(self) -> list[Finding]:
        """The borderline predictors that were not selected, and at least the nearest few if none was."""
        table = self.table
        is_near = table["borderline"] & ~table["selected"]
        if not table["selected"].any():
            is_near.iloc[:NEAREST_SHOWN] = True
        return self._rows_of(table[is_near], False)

    def _forest_rows(self) -> list[Finding]:
        return self._selected_rows() or self._near_rows()

    def _findings(self, whose: str = "") -> list[Findings]:
        """`whose` names a result that is shown among others, which then share one explanation."""
        selected, near = self._selected_rows(), self._near_rows()
        reading = self._on_intervals
        if self.record.effects is not None and any(row.lower < 0 < row.upper for row in selected):
            reading += f" {captions.HOLDS_ZERO}"
        if not selected:
            blocks = [Findings(f"{whose} {captions.NEAREST}:".lstrip(), near, "" if whose else reading)]
        else:
            names = ", ".join(dict.fromkeys(row.name for row in near))
            explained = [] if whose else [reading]
            blocks = [Findings(whose, selected, " ".join(explained + [f"{captions.NEARLY}: {names}."] * bool(near)))]
            blocks += [Findings("Nearly selected", near, is_folded=True)] * bool(near and not whose)
        if self.schools is not None:
            schools = counted(self.schools.record.facts.schools, "school")
            (between,) = self.schools._findings(f"Between {schools}: {self.schools._headline()}")
            blocks.append(
                between._replace(
                    caption=f"{captions.BETWEEN_SCHOOLS} {captions.SPENT_SEPARATELY} {between.caption}".strip()
                )
            )
        return blocks

    def _bends(self) -> list["Bend"]:
        """The selected ones come first."""
        units, chosen = self.record.predictors["tested_as"], self.selected
        bends = [bend._replace(is_selected=units[bend.name] in chosen) for bend in super()._bends()]
        return sorted(bends, key=lambda bend: not bend.is_selected)

    def _bend_pictures(self, whose: str = "") -> list["Picture"]:
        between = [] if self.schools is None else self.schools._bend_pictures(f"{whose} Between schools".lstrip())
        return [*super()._bend_pictures(whose), *between]

    def _summary(self) -> Summary:
        settings = self.record.settings
        run = (
            f"Knockoffs: {counted(len(self.statistics), 'copy')}, statistic {settings.get('statistic', 'mlr')}, "
            f"seed {settings.get('seed', 0)}."
        )
        parts = self._findings(), self._checks(), [*self._details(), run]
        lines = [*self._sample_lines(), *[captions.DECOYS] * bool(self.selected), self._on_units()]
        return Summary(self._plain_headline(), lines, [], self.notes, *parts)

    def _methods(self) -> list[str]:
        copies, votes = len(self.statistics), self._votes
        needed = votes.needed
        knockoffs = methods.knockoff_paragraph(
            self.record.facts, self.record.settings, copies, self.level.kind, votes.copy_pfer, needed
        )
        assumptions = methods.assumptions_paragraph(
            self.record.facts, votes.bound, votes.worst_case_bound, votes.halved
        )
        between = [] if self.schools is None else self.schools._methods()
        return [*super()._methods(), f"{knockoffs} {self._headline()}", assumptions, *between]

    def _pictures(self, kinds: tuple[str, ...]) -> list["Picture"]:
        between = [] if self.schools is None else self.schools._pictures(("frequencies", "coefficients"))
        return [*super()._pictures(kinds), *(each._replace(title=f"{each.title} between schools") for each in between)]

    def _draw(self, kind: str) -> "Figure":
        from ko_jax.report import plots

        if kind == "frequencies":
            return plots.frequencies(self.table, None if self.level.kind == "fdr" else self.vote)
        if kind == "quality":
            return plots.quality(self.quality.assign(label=self._units["label"]))
        return super()._draw(kind)


def from_saved(saved: storage.Saved) -> Selection:
    record, tables, manifest = saved.record, saved.tables, saved.entries
    level = error_level(**manifest["level"])
    shared = tables["statistics"], tables["quality"], level, manifest["vote"]
    if manifest["version"] == 1:
        result = Selection(record.with_facts(rules=1), *shared)
    else:
        votes = Vote(**{name: tables["votes"][name].to_numpy() for name in BY_PREDICTOR}, **manifest["rule"])
        result = Selection(
            record,
            *shared,
            interactions=tables["interactions"].astype(PRODUCTS).reset_index(drop=True),
            saved_votes=votes,
            schools=from_saved(saved.parts["schools"]) if "schools" in saved.parts else None,
        )
    result._tables()  # A column or a fact that is absent should fail here, as damage.
    return result
