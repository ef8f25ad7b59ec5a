"""What a report holds beyond the summary and the tables: its methods and its pictures. This imports matplotlib."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from ko_jax.errors import InputError
from ko_jax.notes import counted
from ko_jax.record import FitRecord, Record, with_points
from ko_jax.report import captions, forest, html, methods, of_fit, of_groups, of_selection, plots
from ko_jax.report.findings import Finding

if TYPE_CHECKING:
    from ko_jax.results.fitted import Fitted
    from ko_jax.results.replicated import Replicated
    from ko_jax.results.selection import Selection
    from ko_jax.results.shown import Result
    from ko_jax.results.study import Several, Study
    from ko_jax.results.voted import Voted

Draw = Callable[[], Figure]


class Picture(NamedTuple):
    title: str
    caption: str
    draw: Draw

    @property
    def svg(self) -> bytes:
        return plots.svg_bytes(self.draw())


class Page(NamedTuple):
    title: str
    methods: list[str]
    plots: Mapping[str, Draw]  # By the kinds that `plot` takes, the default first.
    pictures: Sequence[Picture] = ()  # Folded, at the end.
    bends: Sequence[Picture] = ()
    leading: Sequence[Picture] = ()  # Before the findings.


def _pictures(drawn: Mapping[str, Draw]) -> list[Picture]:
    kinds = (kind for kind in drawn if kind in captions.PLOTS)
    return [Picture(captions.PLOT_TITLES[kind], captions.PLOTS[kind], drawn[kind]) for kind in kinds]


def _retitled(pictures: Sequence[Picture], suffix: str) -> list[Picture]:
    return [picture._replace(title=picture.title + suffix) for picture in pictures]


def _bends(record: FitRecord, selected: Collection[str]) -> Figure:
    record.facts.require("curves")
    if record.curves.empty:
        raise InputError("No effect clearly bends, so there is none to draw. plot('effects') shows them all.")
    about = record.predictors.assign(selected=record.predictors["tested_as"].isin(selected))
    return forest.bends(with_points(record.curves, record.facts.points_per_unit), about, captions.unit(record.facts))


def _bend_pictures(record: FitRecord, drawn: Mapping[str, Draw]) -> list[Picture]:
    return [Picture("Effects that bend", captions.BENDS, drawn["bends"])] * (not record.curves.empty)


def _forest(record: Record, rows: list[Finding]) -> Draw:
    interval = "simultaneous " * ("effects" not in record.facts.lacks) + "95% interval"
    return partial(forest.forest, rows, f"Effect in {captions.unit(record.facts)}, with {interval}")


def _fit_plots(record: FitRecord, terms: pd.DataFrame, effects: Draw, selected: Collection[str]) -> dict[str, Draw]:
    # The effects' labels lack the two levels that a binary's label ends in.
    facts, labels = record.facts, record.effects["label"].groupby(level=0).first()
    terms = terms.assign(label=terms["predictor"].map(labels))
    return {
        "coefficients": partial(plots.coefficients, terms, captions.unit(facts)),
        "effects": effects,
        "bends": partial(_bends, record, selected),
        "missing": partial(plots.missing_pattern, record.gaps, labels, facts.unit),
        "convergence": partial(plots.convergence, record.traces, record.convergence, facts.kept_iterations),
    }


def _vote_plots(result: Voted, effects: pd.DataFrame) -> tuple[Draw, Draw, Draw]:
    """Return the frequencies, the forest of the selected or else of the nearest, and the knockoffs' quality."""
    selected, near = of_selection.findings(result, effects)
    frequencies = partial(plots.frequencies, result.table, None if result.level.kind == "fdr" else result.vote)
    quality = partial(plots.quality, result.quality.assign(label=result.table["label"]))
    return frequencies, _forest(result.record, selected or near), quality


def _model(model: Fitted) -> Page:
    record, effects = model.record, _forest(model.record, of_fit.as_findings(of_fit.effects(model)))
    drawn = _fit_plots(record, of_fit.coefficient_table(model).frame, effects, record.predictors["tested_as"])
    pictures = _pictures(drawn), _bend_pictures(record, drawn)
    return Page("Latent regression", [methods.model_paragraph(record)], drawn, *pictures)


def _selection(result: Selection) -> Page:
    frequencies, effects, quality = _vote_plots(result, of_selection.effects(result))
    of_the_fit = _fit_plots(result.record, of_selection.coefficient_table(result).frame, effects, result.selected)
    drawn = {"frequencies": frequencies, **of_the_fit, "quality": quality}
    knockoffs = f"{methods.knockoff_paragraph(result)} {of_selection.headline(result)}"
    paragraphs = [methods.model_paragraph(result.record), knockoffs, methods.assumptions_paragraph(result)]
    pictures, bends = _pictures(drawn), _bend_pictures(result.record, drawn)
    if result.schools is not None:
        between = _selection(result.schools)
        paragraphs += between.methods
        pictures += _retitled(between.pictures[:2], " between schools")  # Its frequencies and coefficients.
        bends += _retitled(between.bends, " between schools")
    return Page("Knockoff selection", paragraphs, drawn, pictures, bends)


def _replicated(result: Replicated) -> Page:
    plotted = _vote_plots(result, of_groups.replicated_effects(result))
    drawn = dict(zip(("frequencies", "effects", "quality"), plotted, strict=True))
    paragraphs = methods.replication_paragraphs(result, of_groups.replicated_headline(result))
    return Page("Replicated selection", paragraphs, drawn, _pictures(drawn))


def _on_traits(traits: list[str], is_selection: bool) -> str:
    selecting = ", and selected predictors for each from its own items. The error levels add up over the traits"
    return (
        f"We fitted {len(traits)} traits ({', '.join(traits)}) in one latent regression with correlated residuals"
        f"{selecting * is_selection}. What follows describes {traits[0]}; the others were treated alike."
    )


def _study(result: Study) -> Page:
    by, (value, first) = result.by, next(iter(result.results.items()))
    opening = (
        f"We selected predictors for each of {counted(len(result.results), 'value')} of {by} apart. Each has its own "
        f"bound, and none holds across them. What follows describes {by}={value}. The others were run alike, and each "
        "one's own report has its figures."
    )
    opening = opening if result.correlations is None else _on_traits(list(result.results), is_selection=True)
    drawn: dict[str, Draw] = {
        "selections": partial(plots.side_by_side, result.frequencies, result.signs, result.overview)
    }
    bare = Page(f"Knockoff selection by {by}", [opening, *_selection(first).methods], drawn)
    if len(result.results) > of_groups.MOST_GROUPS_SHOWN:  # Each group's own report has its bends.
        return bare._replace(leading=_pictures(drawn))
    pages = {f": {by}={value}": _selection(own) for value, own in result.results.items()}
    bends = [each for whose, own in pages.items() for each in _retitled(own.bends, whose)]
    return bare._replace(pictures=_pictures(drawn), bends=bends)


def _traits(result: Several) -> Page:
    pages = {trait: page(own) for trait, own in result.results.items()}
    first = next(iter(pages.values()))
    paragraphs = [_on_traits(list(pages), result.KIND == "trait studies"), *first.methods]
    pictures = [each for name, own in pages.items() for each in _retitled([*own.leading, *own.pictures], f": {name}")]
    drawn = {name: next(iter(own.plots.values())) for name, own in pages.items()}  # Each trait's default plot.
    return Page(f"{first.title}, for several traits", paragraphs, drawn, pictures)


def page(result: Any) -> Page:
    of_one: dict[str, Any] = {"model": _model, "selection": _selection, "replicated": _replicated, "study": _study}
    of_traits = {"trait study": _study, "trait models": _traits, "trait studies": _traits}
    return (of_one | of_traits)[result.KIND](result)


def page_html(result: Result) -> str:
    own, (summary, named) = page(result), result.document()
    if result.KIND == "model":  # Its summary's table is among those further down.
        summary = summary._replace(tables=[])
    tables = [table for name, table in named.items() if len(table.frame) and name != "checks"]
    references = methods.references_in(own.methods)
    return html.render("page", summary=summary, tables=tables, references=references, **own._asdict())
