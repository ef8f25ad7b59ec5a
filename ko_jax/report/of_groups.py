"""Results across groups and traits, in words and tables."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ko_jax.notes import counted, from_text
from ko_jax.record import FitRecord
from ko_jax.report import captions, of_fit, of_selection
from ko_jax.report.checks import worst
from ko_jax.report.content import Document, Summary, Table, abridged
from ko_jax.report.views import ReplicatedView, SelectionView, StudyView, TraitsView

MOST_GROUPS_SHOWN = 4  # With more, a table across the groups leads, and their own effects fold away.


def _stacked(by: str, tables: Mapping[Any, Mapping[str, Table]]) -> dict[str, Table]:
    """Stack the values' tables of each name, under the first one's title and caption."""
    return {
        name: table._replace(frame=pd.concat({value: own[name].frame for value, own in tables.items()}, names=[by]))
        for name, table in next(iter(tables.values())).items()
    }


def _main_tables(by: str, results: Mapping[Any, SelectionView]) -> dict[str, Table]:
    tables = _stacked(by, {value: of_selection.main_tables(view) for value, view in results.items()})
    # One result's own caption gives its sample, which is not the other groups'.
    first, apart = next(iter(results.values())), f"The intervals and the bound hold for each value of {by} apart."
    caption = f"{captions.effects(first.record.facts)} {of_selection.statement(first)} {apart}"
    return tables | {"effects": tables["effects"]._replace(caption=caption)}


def _over_traits(firsts: list[SelectionView]) -> str:
    """The traits' bounds add up, however they depend on each other."""
    (kind, value, k), bound = firsts[0].level, sum(view.bound for view in firsts)
    if kind != "pfer" and bound >= 1:
        return "nothing is bounded, since the levels add up to 1 or more"
    # So many false findings in all leave k or more to some trait.
    return captions.promise((kind, value, len(firsts) * (k - 1) + 1), bound)


def _within_each(first: SelectionView) -> str:
    return f"at {captions.level_name(first.level)}. Within each: {captions.promise(first.level, first.bound)}."


def study(view: StudyView) -> Document:
    by, results, overview = view.by, view.results, view.overview
    first, found = next(iter(results.values())), overview[overview["selected"] > 0]
    is_large, forests = len(results) > MOST_GROUPS_SHOWN, []
    for value, own in results.items():
        reading = f"{of_fit.on_units(own.record)} {captions.SIMULTANEOUS}"
        forests.append(of_selection.among_others(own, f"{by}={value}", reading))
        forests += of_selection.between_schools(own, f"{by}={value}. ")
    across, within = captions.OVERVIEW.format(by=by), [captions.WITHIN_SCHOOLS] * first.record.facts.is_within_schools
    if len(found):
        counts = ", ".join(f"{value}: {len(own.selected)}" for value, own in results.items())
        lines = [f"Predictors selected, by {by}. {counts}.", *within, captions.READING_A_STUDY]
        caption = f"{across} Each one's effects are in the table 'effects', and in the report."
        leading = Table("Overview", found, caption)
    else:
        lines = ["No predictor was selected for any of them.", *within]
        leading = Table(captions.NEAREST, overview.head(of_selection.NEAREST_SHOWN), f"{captions.NEAREST}. {across}")
    shown = [abridged(leading, ".table")] * is_large
    values = f"{len(results)} of {counted(len(results) + view.failed, 'value')} of {by}"
    headline, further = f"Selected apart for {values}, {_within_each(first)}", {}
    if view.correlations is not None:
        overall = _over_traits(list(results.values()))
        headline = f"Selected for each of {len(results)} traits {_within_each(first)} Over all: {overall}."
        further = {"correlations": Table("Correlations", view.correlations, captions.CORRELATIONS)}
    forests = [forest._replace(is_folded=is_large) for forest in forests]
    statuses = worst(map(of_selection.statuses, results.values()))
    summary = Summary(headline, view.notes, lines, forests, [*shown, *further.values()], statuses)
    return Document(summary, _study_tables(view, first) | {"checks": summary.check_table} | further)


def _study_tables(view: StudyView, first: SelectionView) -> dict[str, Table]:
    main = _main_tables(view.by, view.results)
    schools = {value: own.schools for value, own in view.results.items() if own.schools}
    samples = f"The outcome's mean and SD in each sample, in {captions.unit(first.record.facts)}."
    if not view.on_one_scale:
        samples += " The items were calibrated in each group apart, so these cannot be compared between groups."
    return {
        "selection": main["selection"],
        "effects": main["effects"],
        "frequencies": Table("Selection frequencies", view.frequencies, "An empty cell was not tested."),
        "overview": Table("Overview", view.overview, captions.OVERVIEW.format(by=view.by)),
        "coefficients": main["coefficients"],
        "samples": Table("Samples", view.samples, samples),
        **(of_selection.school_tables(_main_tables(view.by, schools)) if schools else {}),
    }


def traits(view: TraitsView) -> Document:
    """Set the traits' models, or their studies, one after another."""
    first, count = next(iter(view.results.values())), len(view.results)
    correlations = Table("Correlations", view.correlations, captions.CORRELATIONS)
    if isinstance(first, FitRecord):
        each = {trait: of_fit.document(record) for trait, record in view.results.items()}
        headline = f"One latent regression of {count} traits, with correlated residuals."
        # The items have a column "trait" of their own.
        main, named = (_stacked(by, {trait: own.tables for trait, own in each.items()}) for by in ("trait", "model"))
        effects = main["effects"]._replace(caption=captions.effects(first.facts))
        tables = {"coefficients": main["coefficients"], "effects": effects}
        tables |= {"correlations": correlations, "items": named["items"]}
    else:
        each = {trait: study(own) for trait, own in view.results.items()}
        firsts = [next(iter(own.results.values())) for own in view.results.values()]
        headline = (
            f"Selected apart for each of {count} traits and {counted(len(first.results), 'value')} of {first.by}, "
            f"{_within_each(firsts[0])} Over all the traits of one value: {_over_traits(firsts)}."
        )
        tables = _stacked("trait", {trait: own.tables for trait, own in each.items()}) | {"correlations": correlations}
    lines, forests, shown = [], [], [abridged(correlations, ".correlations")]
    for trait, (own, _) in each.items():
        lines.append(f"{trait}: {' '.join([*own.lines, *own.details])}")
        forests += [forest._replace(title=", ".join(filter(None, [trait, forest.title]))) for forest in own.forests]
        shown += [table._replace(title=f"{table.title}: {trait}") for table in own.tables]
    statuses = worst(own.summary.statuses for own in each.values())
    return Document(Summary(headline, view.notes, lines, forests, shown, statuses), tables)


def replicated_headline(view: ReplicatedView) -> str:
    facts = view.record.facts
    values = f"{facts.at_least} of {counted(facts.groups, 'value')} of {facts.by}"
    return of_selection.headline(view, f"as having an effect for at least {values}, ")


def replicated_effects(view: ReplicatedView) -> pd.DataFrame:
    """By predictor, with the group's name in the comparison."""
    effects = view.effects.reset_index(level=1, names=["predictor", "group"])
    return effects.assign(comparison=f"{view.record.facts.by}=" + effects["group"] + ": " + effects["comparison"])


def replicated(view: ReplicatedView) -> Document:
    facts, headline, is_empty = view.record.facts, replicated_headline(view), not len(view.selected)
    lines = [f"Data: {captions.sample(facts)}.", *[captions.WITHIN_SCHOOLS] * facts.is_within_schools]
    lines.append(captions.NOTHING_SELECTED if is_empty else captions.DECOYS)
    lines.append(f"Each group has its own effects and intervals, in {captions.unit(facts)}.")
    forests, shown = of_selection.forests(view, replicated_effects(view)), []
    if facts.groups > MOST_GROUPS_SHOWN:
        forests = [forest._replace(title=forest.title or "Each group's effects", is_folded=True) for forest in forests]
        rows = view.table[view.table["selected"] | of_selection.is_near(view)].drop(columns=["statistic", "s"])
        rest = len(view.table) - len(rows)
        caption = f"Not shown: {counted(rest, 'other predictor')}, not selected. " * bool(rest)
        caption = f"{captions.NEAREST}. " * is_empty + caption + captions.REPLICATED_IN_BRIEF
        shown = [abridged(Table("Selection", rows, caption), ".table")]
    run = f"Knockoffs: {counted(view.copies, 'copy')} for each value."
    summary = Summary(headline, view.notes, lines, forests, shown, facts.checks, [run])
    on_effects = f"{captions.effects(facts)} Each group has intervals of its own. {headline}"
    on_quality = f"{captions.QUALITY} Each figure is the worst over the groups."
    tables = {
        "selection": Table("Selection", view.table, captions.REPLICATED),
        "effects": Table("Effects", view.effects.swaplevel(), on_effects),
        "quality": Table("Knockoff quality", view.quality, on_quality),
    }
    return Document(summary, tables | {"checks": summary.check_table})


def comparison(frame: pd.DataFrame) -> Document:
    table = Table("Comparison", frame, frame.attrs["caption"])
    shown = abridged(table._replace(frame=frame.drop(columns="predictor")), "--format csv")
    notes = list(map(from_text, frame.attrs["notes"]))
    return Document(Summary(frame.attrs["headline"], notes, tables=[shown]), {"comparison": table})
