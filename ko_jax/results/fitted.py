"""What a fitted model and a selection share: labelled tables, and the ways to show them."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from ko_jax.errors import InputError
from ko_jax.notes import texts
from ko_jax.record import FitRecord
from ko_jax.report import captions, export, methods, text
from ko_jax.report.content import Summary, Table, Verdict, abridged, counted, one_line
from ko_jax.report.facts import is_between_schools, is_within_schools, sample_phrase
from ko_jax.report.files import FilePath, write_file
from ko_jax.report.findings import Finding, Findings
from ko_jax.results import verdicts, wording
from ko_jax.results.contrast import contrast

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ko_jax.report.forest import Bend
    from ko_jax.report.html import Picture

IN_TRAIT_UNITS = ["effect", "estimate", "standardized", "se", "standardized_se", "lower", "upper"]


class Absent(InputError, AttributeError):
    """As an AttributeError, it lets `hasattr` and a notebook's completion pass over what a result lacks."""


def check_scale(points: float, per: str, origin: float = 0) -> None:
    if not (isinstance(points, Real) and 0 < float(points) < math.inf):
        raise InputError(f"points must be a positive number, such as 100; got {points!r}.")
    if not (isinstance(origin, Real) and math.isfinite(origin)):
        raise InputError(f"origin must be a number, such as 500; got {origin!r}.")
    if per not in ("unit", "sd"):
        raise InputError(f"per must be 'unit' (of the trait) or 'sd' (its SD in this sample); got {per!r}.")


class Shown:
    """Prints its summary in a terminal and in a notebook, and exports its tables."""

    def __init_subclass__(cls) -> None:
        # Otherwise `dataclass` gives each subclass a repr that lists its fields.
        cls.__repr__ = Shown.__repr__  # type: ignore[method-assign]

    def _summary(self) -> Summary:
        raise NotImplementedError

    def _tables(self) -> dict[str, Table]:
        """By the names that `export` takes, the main one first."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return text.summary_text(self._summary(), "See .notes.")

    def _repr_html_(self) -> str:
        from ko_jax.report.html import summary_html

        return summary_html(self._summary())

    def export(self, path: FilePath, table: str | None = None, *, selected_only: bool = False) -> Path:
        """Write a table to a .csv, .xlsx, .tex or .docx file. "effects" is the one for a paper.

        By default a workbook takes all the tables, a Word file the effects, and the others the main table.
        """
        summary = self._summary()
        notes = [summary.headline, *summary.lines, *summary.details, *summary.notes]
        return export.write_tables(path, self._tables(), table, notes, selected_only)


@dataclass(frozen=True, eq=False)
class Fitted(Shown):
    """What a fitted model and a selection share."""

    record: FitRecord

    _TITLE: ClassVar[str] = "Latent regression"
    _PLOTS: ClassVar[tuple[str, ...]] = ("coefficients", "effects", "bends", "missing", "convergence")

    @property
    def coefficients(self) -> pd.DataFrame:
        """By term: predictor, estimate, standardized, se, standardized_se and the 95% interval, lower to upper."""
        return self._with_points(self.record.coefficients).rename_axis("term")

    @property
    def effects(self) -> pd.DataFrame:
        """By predictor: label, comparison, effect, se, the simultaneous interval lower to upper, p and share."""
        return self._with_points(self._stored("effects")).rename_axis("predictor")

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients' `estimate`, terms by terms."""
        return self._stored("covariance") * self._points_per_unit**2

    @property
    def r_squared(self) -> float:
        """The share of the outcome's variance that the coefficients explain, within schools if they are compared so."""
        return self.record.facts.r_squared

    def contrast(self, weights: Mapping[str, float]) -> pd.Series:
        """Return the estimate, se and p of a weighted sum of terms, such as {"books>=3": 1, "books>=4": 1}."""
        self._stored("covariance")
        return contrast(self.record, weights, self._points_per_unit)

    @property
    def intercept(self) -> float:
        return self._in_points(self.record.facts.intercept)

    @property
    def residual_variance(self) -> float:
        return self.record.facts.residual_variance * self._points_per_unit**2

    @property
    def thresholds(self) -> pd.Series | None:
        """With the probit link, the cut below each of the outcome's levels but the first. The first cut is 0."""
        cuts = self.record.facts.thresholds
        return None if cuts is None else self._in_points(pd.Series(cuts, name="threshold").rename_axis("level"))

    @property
    def icc(self) -> float | None:
        """The intercepts' share of the variance that the predictors leave. None without `cluster`."""
        return self.record.facts.icc

    @property
    def predictors(self) -> pd.DataFrame:
        """By predictor: type, tested_as (empty for a control), missing, label, and its effect's direction and shape."""
        return self.record.predictors.rename_axis("predictor")

    @property
    def items(self) -> pd.DataFrame:
        """By item or indicator: its trait, its parameters as slope·θ + intercept, and its misfit."""
        return self.record.items.rename_axis("item")

    @property
    def traces(self) -> pd.DataFrame:
        """The monitored quantities by iteration of the fit."""
        return self.record.traces.rename_axis("iteration")

    @property
    def convergence(self) -> pd.DataFrame:
        """R-hat and effective sample size by monitored quantity."""
        return self.record.convergence.rename_axis("quantity")

    @property
    def notes(self) -> list[str]:
        """What was dropped, recoded or doubted. A doubt about validity starts with "Warning: "."""
        return texts(self.record.notes)

    def on_scale(self, points: float = 100, *, per: str = "unit", origin: float = 0) -> Self:
        """Return this result with its coefficients, intercept and residual variance on a reporting scale.

        The score is origin + points·θ with per="unit", and origin + points·(θ − mean)/SD with per="sd".
        """
        check_scale(points, per, origin)
        # The record stays in trait units, so a second call replaces the scale and does not compound it.
        return self._scaled({"scale_points": float(points), "scale_per": per, "scale_origin": float(origin)})

    def scaled_like(self, other: "Fitted") -> Self:
        return self._scaled(
            {name: value for name, value in vars(other.record.facts).items() if name.startswith("scale_")}
        )

    def _scaled(self, scale: dict[str, Any]) -> Self:
        return replace(self, record=self.record.with_facts(**scale))

    def plot(self, kind: str | None = None) -> "Figure":
        """Draw "effects", "bends", "coefficients", "missing", "convergence", "frequencies" or "quality".

        The last two are a selection's.
        """
        if kind is not None and kind not in self._PLOTS:
            raise InputError(f"There is no plot {kind!r} for this result. Choose from {', '.join(self._PLOTS)}.")
        return self._draw(kind or self._PLOTS[0])

    def report(self, path: FilePath) -> Path:
        """Write one self-contained HTML page: the findings, the checks, the methods, and all tables and plots."""
        from ko_jax.report.html import page_html

        pictures = self._pictures(tuple(kind for kind in self._PLOTS if kind in captions.PLOTS))
        parts = self._TITLE, self._page_summary(), self._tables(), self._methods()
        return write_file(path, page_html(*parts, bends=self._bend_pictures(), pictures=pictures))

    def _pictures(self, kinds: tuple[str, ...]) -> list["Picture"]:
        from ko_jax.report.html import Picture
        from ko_jax.report.plots import svg_bytes

        return [
            Picture(captions.PLOT_TITLES[kind], svg_bytes(self._draw(kind)), captions.PLOTS[kind]) for kind in kinds
        ]

    def _bend_pictures(self, whose: str = "") -> list["Picture"]:
        """One picture each, so that the page can set them to its width."""
        from ko_jax.report import forest
        from ko_jax.report.html import Picture
        from ko_jax.report.plots import svg_bytes

        bends = self._bends()
        titles = [f"{one_line(whose)}\n{title}".lstrip() for title in forest.bend_titles(bends)]
        figures = (forest.bends([bend], [title], self._bend_axis) for bend, title in zip(bends, titles, strict=True))
        return [
            Picture(title, svg_bytes(figure), captions.BENDS) for title, figure in zip(titles, figures, strict=True)
        ]

    def _bends(self) -> list["Bend"]:
        from ko_jax.report.forest import Bend

        if self.record.curves is None:
            return []
        about = wording.described(self.record)[["label", "shape", "towards", "reversed"]]
        curves = self._with_points(self.record.curves).groupby("predictor", sort=False)
        return [Bend(name, *about.loc[name], True, points) for name, points in curves]  # type: ignore[call-arg]

    @property
    def _bend_axis(self) -> str:
        return f"Effect in {self._unit}"

    @property
    def _row(self) -> str:
        return self.record.facts.unit

    @property
    def _points_per_unit(self) -> float:
        facts = self.record.facts
        return (facts.scale_points or 1) / (facts.trait_sd if facts.scale_per == "sd" else 1)

    def _stored(self, name: str) -> pd.DataFrame:
        if (table := getattr(self.record, name)) is None:
            raise Absent(f"This result was saved by an earlier ko-jax, without its {name}. Run the analysis again.")
        return table

    def _with_points(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(**{name: table[name] * self._points_per_unit for name in IN_TRAIT_UNITS if name in table})

    def _in_points(self, trait: Any) -> Any:
        facts = self.record.facts
        centre = facts.trait_mean if facts.scale_per == "sd" else 0
        return facts.scale_origin + self._points_per_unit * (trait - centre)

    @property
    def _unit(self) -> str:
        facts = self.record.facts
        if facts.scale_points is None:
            return "probits" if facts.thresholds is not None else "units of the outcome"
        return f"points ({facts.scale_points:g} per {'SD' if facts.scale_per == 'sd' else 'unit'} of the outcome)"

    def _coefficient_table(self) -> Table:
        terms = self.coefficients
        terms["label"] = terms["predictor"].map(self.record.predictors["label"]).fillna("")
        terms["comparison"] = wording.term_comparisons(self.record)
        return Table("Coefficients", terms, captions.coefficients(self._unit, self.record.facts.standard_errors))

    def _effect_tables(self) -> dict[str, Table]:
        if self.record.effects is None:
            return {}
        effects = self.effects.join(wording.described(self.record)[["shape", "tested_as"]])
        if "selected" not in effects:
            effects = effects.drop(columns="tested_as")
        facts = self.record.facts
        fit = f"Data: {sample_phrase(facts)}. {self._explained}"
        return {"effects": Table("Effects", effects, f"{captions.effects(self._unit, facts)} {fit}")}

    def _tables(self) -> dict[str, Table]:
        settings = {
            name: json.dumps(value, ensure_ascii=False) for name, value in export.plain(self.record.settings).items()
        }
        return {
            "coefficients": self._coefficient_table(),
            **self._effect_tables(),
            "checks": verdicts.as_table(self._checks()),
            "predictors": Table("Predictors", self.predictors, captions.PREDICTORS.format(unit=self._row)),
            "items": Table("Items and indicators", self.items, captions.ITEMS),
            "convergence": Table("Convergence", self.convergence, captions.CONVERGENCE),
            "settings": Table("Settings", pd.DataFrame({"value": settings}).rename_axis("argument")),
        }

    def _sample_lines(self) -> list[str]:
        facts = self.record.facts
        lines = [f"Data: {sample_phrase(facts)}. Outcome: {facts.outcome}."]
        lines += [captions.WITHIN_SCHOOLS] * is_within_schools(facts)
        return lines + [captions.BETWEEN_SCHOOLS] * is_between_schools(facts)

    @property
    def _explained(self) -> str:
        return f"R-squared {self.r_squared:.2f}{' within schools' * is_within_schools(self.record.facts)}."

    def _details(self) -> list[str]:
        return [self._explained] if self.icc is None else [self._explained, captions.icc(self.icc)]

    def _statuses(self) -> dict[str, str]:
        return verdicts.of_fit(self.record)

    def _checks(self) -> list[Verdict]:
        return verdicts.verdicts(self._statuses(), self.notes)

    def _effect_rows(self) -> pd.DataFrame:
        """Return what the findings show, by predictor."""
        if self.record.effects is None:
            return wording.terms_as_effects(self.record, self.coefficients)
        return self._with_points(self.record.effects).join(wording.described(self.record)[["shape", "tested_as"]])

    def _forest_rows(self) -> list[Finding]:
        return wording.as_findings(self._effect_rows())

    @property
    def _on_intervals(self) -> str:
        return captions.NOT_ADJUSTED if self.record.effects is None else captions.SIMULTANEOUS

    @property
    def _labels(self) -> pd.Series:
        """Without the two levels that a binary's label ends in, where the record has such labels."""
        return (self.record.predictors if self.record.effects is None else self.record.effects)["label"]

    def _on_units(self) -> str:
        facts = self.record.facts
        is_plain = facts.scale_per == "sd" or facts.thresholds is not None
        spread = "" if is_plain else f" The outcome's SD is {facts.trait_sd * self._points_per_unit:.3g}."
        return f"An effect is the difference that the comparison makes, in {self._unit}.{spread}"

    def _page_summary(self) -> Summary:
        """The page has the tables further down."""
        return self._summary()._replace(tables=[])

    def _summary(self) -> Summary:
        headline = f"Latent regression on {counted(len(self.record.predictors), 'predictor')}."
        title, terms, caption = self._coefficient_table()
        terms = terms.drop(columns=["predictor", "standardized_se", "label"])
        tables = [abridged(Table(title, terms, caption), ".coefficients")]
        findings = [Findings("", self._forest_rows(), self._on_intervals)]
        fit = f"Intercept {self.intercept:.4g}, residual variance {self.residual_variance:.4g}."
        details = [fit, *self._details()]
        lines = [*self._sample_lines(), self._on_units()]
        return Summary(headline, lines, tables, self.notes, findings, self._checks(), details)

    def _methods(self) -> list[str]:
        controls = int((self.record.predictors["tested_as"] == "").sum())
        tested = len(self.record.predictors) - controls
        intervals = methods.COEFFICIENTS_ONLY if self.record.effects is None else methods.EFFECTS
        return [f"{methods.model_paragraph(self.record.facts, self.record.settings, tested, controls)} {intervals}"]

    def _draw(self, kind: str) -> "Figure":
        from ko_jax.report import forest, plots

        if kind == "effects":
            interval = "95% interval" if self.record.effects is None else "simultaneous 95% interval"
            return forest.forest(self._forest_rows(), f"Effect in {self._unit}, with {interval}")
        if kind == "bends":
            self._stored("curves")
            if not (bends := self._bends()):
                raise InputError("No effect clearly bends, so there is none to draw. plot('effects') shows them all.")
            return forest.bends(bends, forest.bend_titles(bends), self._bend_axis)
        if kind == "missing":
            return plots.missing_pattern(self.record.gaps, self._labels, self._row)
        if kind == "convergence":
            return plots.convergence(self.traces, self.convergence, self.record.facts.kept_iterations)
        terms = self._coefficient_table().frame
        terms["label"] = terms["predictor"].map(self._labels)
        if self.record.terms is None:  # An older file names the levels only in its terms.
            terms["comparison"] = terms.index.where(terms.index != terms["predictor"], "")
        if "selected" in terms:
            terms = terms.sort_values("selected", ascending=False, kind="stable")
        return plots.coefficients(terms, self._unit, terms.get("selected"))
