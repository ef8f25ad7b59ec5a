"""The difference between two groups' effects, from their stored results."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ko_jax.errors import InputError
from ko_jax.estimate import VariancePart, between_values, combine
from ko_jax.notes import Note, counted, texts, warn, warning
from ko_jax.record import FitRecord
from ko_jax.report import captions
from ko_jax.results.common_terms import common_terms
from ko_jax.results.model import stored_parts
from ko_jax.results.samples import calibrated_apart, on_common_level, shared_clusters, weak_links

WEAK_LINK = "the errors leave out that of linking the groups' scales, and are too small: they share only"


class _Side(NamedTuple):
    """One group's estimates of the common terms, on the reporting scale."""

    estimate: np.ndarray
    within: VariancePart
    between: VariancePart  # Plausible values.
    influence: pd.DataFrame | None
    deviations: pd.DataFrame


def _side(record: FitRecord, weights: np.ndarray) -> _Side:
    weights = weights * record.facts.points_per_unit
    influence = None if record.influence is None else record.influence @ weights.T
    deviations = pd.DataFrame(columns=range(len(weights)))
    if record.deviations is not None:
        deviations = record.deviations @ weights.T
    estimate = weights @ record.coefficients["estimate"].to_numpy()
    return _Side(estimate, *stored_parts(record, weights), influence, deviations)


def _squares(table: pd.DataFrame) -> np.ndarray:
    return (table.to_numpy(dtype=float) ** 2).sum(axis=0)


def _by_replicates(record: FitRecord) -> bool:
    return record.influence is not None and record.influence.index.name == "replicate"


def _paired(first: _Side, second: _Side) -> list[VariancePart]:
    """Return the parts of the variance, with the difference taken in each cluster or replicate, and in each value."""
    if first.influence is None or second.influence is None or first.influence.index.name != second.influence.index.name:
        raise InputError(
            "The groups share schools, but their results do not hold each school's part in the errors in one form. "
            "Run both with the same `cluster` and replicate weights."
        )
    tables = [first.influence, second.influence]
    # The model's part, and plausible values' noise.
    rest = first.within.variance + second.within.variance - sum(map(_squares, tables))
    if first.influence.index.name == "cluster":
        tables = on_common_level(tables)
    elif first.influence.index.intersection(second.influence.index).empty:
        raise InputError(
            f"The groups' replicate weights cannot be paired ({len(tables[0])} and {len(tables[1])} of them). Give "
            "both the same columns in `replicate_weights`, or leave the replicates out and name the `cluster`."
        )
    within = _squares(tables[0].sub(tables[1], fill_value=0)) + np.maximum(rest, 0)
    deviations = first.deviations.sub(second.deviations, fill_value=0)
    degrees = np.minimum(first.within.degrees, second.within.degrees)
    return [VariancePart(within, degrees), between_values(deviations.to_numpy(dtype=float))]


def _check(records: tuple[FitRecord, FitRecord], names: tuple[str, str]) -> None:
    if any(record.facts.scale_per == "sd" for record in records):
        raise InputError(
            "With per='sd' each group is on the scale of its own SD, so equal effects would seem to differ. "
            "Compare them with per='unit', or without a reporting scale."
        )
    if apart := calibrated_apart(records):
        traits = ", ".join("the outcome" if trait == "outcome" else repr(trait) for trait in apart)
        raise InputError(
            f"The items of {traits} were calibrated in {names[0]} and {names[1]} apart, so their effects are in "
            "different units. Give item_params, or run both in one call of ko.select(by=...), which calibrates once "
            "where the groups have three items or more in common."
        )


def compare(records: tuple[FitRecord, FitRecord], names: tuple[str, str], lead: int) -> pd.DataFrame:
    """Return the first result's effects less the second's. The result at `lead` decides the levels' order."""
    _check(records, names)
    terms = common_terms(records[lead], records[1 - lead], (names[lead], names[1 - lead]))
    if not len(terms.table):
        raise InputError(f"{names[0]} and {names[1]} have no term in common. Left out: {'; '.join(terms.left_out)}.")
    first, second = _side(records[0], terms.weights[lead]), _side(records[1], terms.weights[1 - lead])
    shared, replicates = shared_clusters(*records), all(map(_by_replicates, records))
    # Without the schools' ids, only the replicates can tell what the samples share.
    is_paired = shared > 0 or replicates and any(record.clusters is None for record in records)
    parts = _paired(first, second) if is_paired else [first.within, second.within, first.between, second.between]
    found = combine(first.estimate - second.estimate, *parts)
    table = terms.table.assign(first=first.estimate, second=second.estimate, difference=found.estimate)
    table = table.assign(se=found.se, **found.interval(), p=found.p)
    notes = [warning(f"not compared: {what}.", "groups") for what in terms.left_out]
    notes += [warning(f"{WEAK_LINK} {what}.", "groups") for what in weak_links(*records)]
    warn(notes, stacklevel=3)
    notes.append(Note(captions.sharing(shared, is_paired and replicates, records[0].clusters is not None)))
    notes += [Note(captions.PROBIT)] * (records[0].facts.thresholds is not None)
    for name, record in zip(names, records, strict=True):
        notes += [replace(note, groups=name) for note in record.notes if note.is_warning]
    table.attrs = {
        "headline": f"Effects for {names[0]} less those for {names[1]}, in {counted(len(table), 'term')}.",
        "caption": captions.comparison(names, records[0].facts),
        "notes": texts(notes),
    }
    return table
