"""A selection in words and tables."""

from collections.abc import Sequence

import pandas as pd

from ko_jax.notes import Note, counted
from ko_jax.report import captions, of_fit
from ko_jax.report.checks import DOUBTED, NOT_RUN, PASSED, worst
from ko_jax.report.content import Document, Summary, Table
from ko_jax.report.findings import Finding, Forest
from ko_jax.report.views import SelectionView, VoteView

NEAREST_SHOWN = 3


def _noun(view: VoteView) -> str:
    return "school predictor" if view.record.facts.unit == "school" else "predictor"


def headline(view: VoteView, question: str = "") -> str:
    noun = _noun(view)
    tested, level = counted(len(view.table), noun), f"{question}at {captions.level_name(view.level)}"
    if not len(view.selected):
        return f"No {noun} was selected {level}, out of {tested}."
    return f"Selected {len(view.selected)} of {tested} {level}: {captions.promise(view.level, view.bound)}."


def _plain_headline(view: SelectionView) -> str:
    if not (count := len(view.selected)):
        return f"{headline(view)} {captions.NOTHING_SELECTED}"
    tested = counted(len(view.table), _noun(view))
    return (
        f"{count} of {tested} {'goes' if count == 1 else 'go'} with the outcome when all the others are held "
        f"constant. Chance can add to the list: {captions.promise(view.level, view.bound)} "
        f"(at {captions.level_name(view.level)})."
    )


def statement(view: VoteView) -> str:
    return f"Selected by knockoffs at {captions.level_name(view.level)}: {captions.promise(view.level, view.bound)}."


def effects(view: SelectionView) -> pd.DataFrame:
    return view.effects.join(view.record.predictors[["shape", "tested_as"]]).rename_axis("predictor")


def is_near(view: VoteView) -> pd.Series:
    """Mark the borderline predictors that were not selected, and at least the nearest few if none was."""
    marks = view.table["borderline"] & ~view.table["selected"]
    marks.iloc[:NEAREST_SHOWN] |= not len(view.selected)
    return marks


def findings(view: VoteView, effects: pd.DataFrame) -> tuple[list[Finding], list[Finding]]:
    """Return the rows of the selected predictors and of the near ones. A group has one for each member."""
    selected, near = list[Finding](), list[Finding]()
    for name, unit in view.table[view.table["selected"] | is_near(view)].to_dict("index").items():
        members = effects[effects["tested_as"] == name]
        remarks = [f"tested in the group {name}"] * (unit["type"] == "group")
        if unit["selected"]:
            remarks += ["borderline"] * unit["borderline"] + ["rests on a few items"] * bool(unit["item_bias"])
            selected += of_fit.as_findings(members, remarks)
        else:
            least = view.least_pfer[name]
            remarks.append(f"chosen by {round(unit['frequency'] * view.copies)} of {counted(view.copies, 'copy')}")
            remarks += [f"pfer={least:.0f} would select it"] * pd.notna(least)
            near += of_fit.as_findings(members, remarks, is_selected=False)
    return selected, near


def forests(view: VoteView, effects: pd.DataFrame) -> list[Forest]:
    """Return a result's own forests, with the way to read them."""
    selected, near = findings(view, effects)
    reading = captions.SIMULTANEOUS + f" {captions.HOLDS_ZERO}" * any(row.lower < 0 < row.upper for row in selected)
    if "effects" in view.record.facts.lacks:
        reading = captions.NOT_ADJUSTED
    main = _forest("", selected, near)
    folded = [Forest("Nearly selected", near, is_folded=True)] * bool(selected and near)
    return [main._replace(caption=f"{reading} {main.caption}".strip()), *folded]


def _forest(title: str, selected: list[Finding], near: list[Finding]) -> Forest:
    if not selected:
        return Forest(f"{title} {captions.NEAREST}:".lstrip(), near)
    names = ", ".join(dict.fromkeys(row.name for row in near))
    return Forest(title, selected, f"{captions.NEARLY}: {names}." * bool(near))


def among_others(view: SelectionView, whose: str, reading: str) -> Forest:
    forest = _forest(f"{whose}: {headline(view)}", *findings(view, effects(view)))
    return forest._replace(caption=f"{reading} {forest.caption}".strip())


def between_schools(view: SelectionView, whose: str = "") -> list[Forest]:
    if view.schools is None:
        return []
    title = f"{whose}Between {counted(view.schools.record.facts.schools, 'school')}"
    return [among_others(view.schools, title, f"{captions.BETWEEN_SCHOOLS} {captions.SPENT_SEPARATELY}")]


def own_statuses(view: SelectionView) -> dict[str, str]:
    record = view.record
    found = {
        "knockoffs": PASSED,
        "overlap": DOUBTED if view.quality["too_close"].any() else PASSED,
        "products": PASSED if view.has_safeguards else NOT_RUN,
        "bound": NOT_RUN,
    }
    if record.facts.items:
        found["bias"] = NOT_RUN if "item_bias" in record.facts.lacks else PASSED
    if (record.predictors["missing"] > 0).any():
        found["gaps"] = NOT_RUN
    return of_fit.statuses(record) | found


def statuses(view: SelectionView) -> dict[str, str]:
    return worst(map(own_statuses, filter(None, [view, view.schools])))


def coefficient_table(view: SelectionView) -> Table:
    title, terms, caption = of_fit.coefficient_table(view.record)
    chosen = terms["predictor"].map(view.record.predictors["tested_as"]).isin(view.selected)
    terms.insert(terms.columns.get_loc("label"), "selected", chosen)
    return Table(title, terms, f"{caption} {captions.NOT_ADJUSTED}")


def main_tables(view: SelectionView) -> dict[str, Table]:
    return {
        "selection": Table("Selection", view.table, captions.SELECTION),
        **of_fit.effect_tables(view.record, effects(view), statement(view)),
        "coefficients": coefficient_table(view),
    }


def school_tables(tables: dict[str, Table]) -> dict[str, Table]:
    """Return the schools' main tables under the names that they bear beside the students'."""
    names = {"school_effects": "effects", "schools": "selection", "school_coefficients": "coefficients"}
    return {name: tables[own]._replace(title=f"{tables[own].title} between schools") for name, own in names.items()}


def document(view: SelectionView) -> Document:
    record, settings = view.record, view.record.settings
    run = f"statistic {settings.get('statistic', 'mlr')}, seed {settings.get('seed', 0)}"
    summary = Summary(
        headline=_plain_headline(view),
        notes=view.notes,
        lines=[*of_fit.question(record), *[captions.DECOYS] * bool(len(view.selected)), of_fit.on_units(record)],
        forests=[*forests(view, effects(view)), *between_schools(view)],
        statuses=statuses(view),
        details=[*of_fit.details(record), f"Knockoffs: {counted(view.copies, 'copy')}, {run}."],
    )
    tables = {
        **main_tables(view),
        **(school_tables(main_tables(view.schools)) if view.schools else {}),
        "interactions": Table("Interactions", view.interactions, captions.INTERACTIONS),
        "quality": Table("Knockoff quality", view.quality, captions.QUALITY),
    }
    return Document(summary, tables | of_fit.further_tables(record, summary))


def check(headline: str, notes: Sequence[Note], false_selections: pd.DataFrame, power: pd.DataFrame) -> Document:
    found = Table("Power", power, "An effect is SDs of the outcome for one SD of the predictor.")
    false = Table("False selections", false_selections, "Means with Monte Carlo errors.")
    return Document(Summary(headline, notes, tables=[false, found]), {"power": found, "false_selections": false})
