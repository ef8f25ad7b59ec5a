"""What a report holds beyond the summary and the tables: its methods and its pictures. This imports matplotlib."""

from collections.abc import Callable, Container, Mapping, Sequence
from functools import partial, singledispatch
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from ko_jax.errors import InputError
from ko_jax.notes import counted
from ko_jax.record import FitRecord, Record, with_points
from ko_jax.report import captions, forest, html, methods, of_fit, of_groups, of_selection, plots
from ko_jax.report.content import Document, one_line
from ko_jax.report.findings import Finding
from ko_jax.report.views import ReplicatedView, SelectionView, StudyView, TraitsView, VoteView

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
    plots: dict[str, Draw]  # By the kinds that `plot` takes, the default first.
    pictures: Sequence[Picture] = ()  # Folded, at the end.
    bends: Sequence[Picture] = ()
    leading: Sequence[Picture] = ()  # Before the findings.


def _pictures(drawn: Mapping[str, Draw]) -> list[Picture]:
    kinds = (kind for kind in drawn if kind in captions.PLOTS)
    return [Picture(captions.PLOT_TITLES[kind], captions.PLOTS[kind], drawn[kind]) for kind in kinds]


def _retitled(pictures: Sequence[Picture], suffix: str) -> list[Picture]:
    return [picture._replace(title=picture.title + suffix) for picture in pictures]


def _bends(record: FitRecord, selected: Container[str]) -> list[forest.Bend]:
    """The selected ones come first."""
    bends = []
    for name, points in with_points(record.curves, record.facts.points_per_unit).groupby("predictor", sort=False):
        own = record.predictors.loc[name]
        about = own["label"], own["shape"], own["towards"], own["reversed"], own["tested_as"] in selected
        bends.append(forest.Bend(name, *about, points))
    return sorted(bends, key=lambda bend: not bend.is_selected)


def _bend_pictures(record: FitRecord, selected: Container[str], whose: str = "") -> list[Picture]:
    """One picture each, so that the page can set them to its width."""
    bends, unit = _bends(record, selected), captions.unit(record.facts)
    titles = [f"{one_line(whose)}\n{title}".lstrip() for title in forest.bend_titles(bends)]
    return [
        Picture(title, captions.BENDS, partial(forest.bends, [bend], [title], unit))
        for bend, title in zip(bends, titles, strict=True)
    ]


def _selection_bends(view: SelectionView, whose: str = "") -> list[Picture]:
    between = _selection_bends(view.schools, f"{whose} Between schools".lstrip()) if view.schools else []
    return _bend_pictures(view.record, view.selected, whose) + between


def _all_bends(record: FitRecord, selected: Container[str]) -> Figure:
    record.facts.require("curves")
    if not (bends := _bends(record, selected)):
        raise InputError("No effect clearly bends, so there is none to draw. plot('effects') shows them all.")
    return forest.bends(bends, forest.bend_titles(bends), captions.unit(record.facts))


def _forest(record: Record, rows: list[Finding]) -> Draw:
    interval = "simultaneous " * ("effects" not in record.facts.lacks) + "95% interval"
    return partial(forest.forest, rows, f"Effect in {captions.unit(record.facts)}, with {interval}")


def _fit_plots(record: FitRecord, terms: pd.DataFrame, effects: Draw, selected: Container[str]) -> dict[str, Draw]:
    # The effects' labels lack the two levels that a binary's label ends in.
    facts, labels = record.facts, record.effects["label"].groupby(level=0).first()
    terms = terms.assign(label=terms["predictor"].map(labels))
    return {
        "coefficients": partial(plots.coefficients, terms, captions.unit(facts)),
        "effects": effects,
        "bends": partial(_all_bends, record, selected),
        "missing": partial(plots.missing_pattern, record.gaps, labels, facts.unit),
        "convergence": partial(plots.convergence, record.traces, record.convergence, facts.kept_iterations),
    }


def _vote_plots(view: VoteView, effects: pd.DataFrame) -> tuple[Draw, Draw, Draw]:
    """Return the frequencies, the forest of the selected or else of the nearest, and the knockoffs' quality."""
    selected, near = of_selection.findings(view, effects)
    frequencies = partial(plots.frequencies, view.table, None if view.level[0] == "fdr" else view.vote)
    quality = partial(plots.quality, view.quality.assign(label=view.table["label"]))
    return frequencies, _forest(view.record, selected or near), quality


@singledispatch
def page(record: Any) -> Page:
    """Return the page of any view. A model's is its record."""
    effects = _forest(record, of_fit.as_findings(of_fit.effects(record)))
    every = set(record.predictors["tested_as"])
    drawn = _fit_plots(record, of_fit.coefficient_table(record).frame, effects, every)
    pictures = _pictures(drawn), _bend_pictures(record, every)
    return Page("Latent regression", [methods.model_paragraph(record)], drawn, *pictures)


@page.register
def _selection(view: SelectionView) -> Page:
    frequencies, effects, quality = _vote_plots(view, of_selection.effects(view))
    of_the_fit = _fit_plots(view.record, of_selection.coefficient_table(view).frame, effects, view.selected)
    drawn = {"frequencies": frequencies, **of_the_fit, "quality": quality}
    knockoffs = f"{methods.knockoff_paragraph(view)} {of_selection.headline(view)}"
    paragraphs = [methods.model_paragraph(view.record), knockoffs, methods.assumptions_paragraph(view)]
    pictures = _pictures(drawn)
    if view.schools is not None:
        between = _selection(view.schools)
        paragraphs += between.methods
        pictures += _retitled(between.pictures[:2], " between schools")  # Its frequencies and coefficients.
    return Page("Knockoff selection", paragraphs, drawn, pictures, _selection_bends(view))


@page.register
def _replicated(view: ReplicatedView) -> Page:
    plotted = _vote_plots(view, of_groups.replicated_effects(view))
    drawn = dict(zip(("frequencies", "effects", "quality"), plotted, strict=True))
    paragraphs = methods.replication_paragraphs(view, of_groups.replicated_headline(view))
    return Page("Replicated selection", paragraphs, drawn, _pictures(drawn))


def _on_traits(traits: list[str], is_selection: bool) -> str:
    selecting = ", and selected predictors for each from its own items. The error levels add up over the traits"
    return (
        f"We fitted {len(traits)} traits ({', '.join(traits)}) in one latent regression with correlated residuals"
        f"{selecting * is_selection}. What follows describes {traits[0]}; the others were treated alike."
    )


@page.register
def _study(view: StudyView) -> Page:
    by, (value, first) = view.by, next(iter(view.results.items()))
    opening = (
        f"We selected predictors for each of {counted(len(view.results), 'value')} of {by} apart. Each has its own "
        f"bound, and none holds across them. What follows describes {by}={value}. The others were run alike, and each "
        "one's own report has its figures."
    )
    opening = opening if view.correlations is None else _on_traits(list(view.results), is_selection=True)
    drawn: dict[str, Draw] = {"selections": partial(plots.side_by_side, view.frequencies, view.signs, view.overview)}
    bare = Page(f"Knockoff selection by {by}", [opening, *_selection(first).methods], drawn)
    if len(view.results) > of_groups.MOST_GROUPS_SHOWN:  # Each group's own report has its bends.
        return bare._replace(leading=_pictures(drawn))
    bends = [each for value, own in view.results.items() for each in _selection_bends(own, f"{by}={value}")]
    return bare._replace(pictures=_pictures(drawn), bends=bends)


@page.register
def _traits(view: TraitsView) -> Page:
    pages = {trait: page(own) for trait, own in view.results.items()}
    trait, first = next(iter(pages.items()))
    paragraphs = [_on_traits(list(pages), isinstance(view.results[trait], StudyView)), *first.methods]
    pictures = [each for name, own in pages.items() for each in _retitled([*own.leading, *own.pictures], f": {name}")]
    drawn = {name: next(iter(own.plots.values())) for name, own in pages.items()}  # Each trait's default plot.
    return Page(f"{first.title}, for several traits", paragraphs, drawn, pictures)


def page_html(view: Any, document: Document) -> str:
    own, summary = page(view), document.summary
    if isinstance(view, FitRecord):  # Its summary's table is among those further down.
        summary = summary._replace(tables=[])
    tables = [table for name, table in document.tables.items() if len(table.frame) and name != "checks"]
    references = methods.references_in(own.methods)
    return html.render("page", summary=summary, tables=tables, references=references, **own._asdict())
