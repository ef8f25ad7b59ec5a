"""Schools, weights and replicate weights."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from ko_jax.data.column import Column, units_of
from ko_jax.data.ledger import Ledger
from ko_jax.data.limits import FEWEST_STUDENTS
from ko_jax.data.names import listing
from ko_jax.data.roles import Roles
from ko_jax.data.spec import DataSpec
from ko_jax.design import Design, effective_count
from ko_jax.notes import counted, warning

FEWEST_SCHOOLS = 5
FEW_SCHOOLS = 20
PISA_FAY = 0.5  # A replicate takes each weight times 0.5 or 1.5.


def is_complete(column: Column, what: str, ledger: Ledger) -> bool:
    if gaps := len(column.codes) - column.observed:
        ledger.refuse(what, column.name, counted(gaps, "row"), "Fill them in, or drop those rows.")
    return not gaps


def check_weights(column: Column, ledger: Ledger) -> bool:
    """Refuse weights that are not numbers, negative or missing, and return whether they are sound."""
    name = column.name
    if not column.numeric:
        ledger.refuse("Weights that are not numbers", name, listing(column.distinct, 3), "Name a numeric column.")
    elif column.size and column.distinct[0] < 0:
        detail = f"{counted(column.counts[column.distinct < 0].sum(), 'row')}, down to {column.distinct[0]:.4g}"
        ledger.refuse("Negative weights", name, detail, "Correct them, or drop those rows.")
    return name not in ledger.refused and is_complete(column, "Missing weights", ledger)


def build_design(columns: Mapping[str, Column], roles: Roles, spec: DataSpec, rows: int, ledger: Ledger) -> Design:
    design = Design(np.ones(rows), weighted=False)
    if roles.cluster and rows:
        design = with_clusters(design, [columns[name] for name in roles.cluster], spec.within, ledger)
    if not roles.weights or roles.weights in ledger.refused or not rows:
        return design
    weights = columns[roles.weights].values()
    if (effective := effective_count(weights / weights.max())) < rows / 10:
        detail = f"{rows:,} students count as {effective:,.0f}; the largest is {weights.max():.6g}"
        report = ledger.refuse if effective < FEWEST_STUDENTS else ledger.warn
        report("Very unequal weights", roles.weights, detail, "Check the largest for a code or a slip, or trim them.")
    design = replace(design, weights=weights, weighted=True)
    if roles.jackknife:
        zone, half = (columns[name] for name in roles.jackknife)
        return with_jackknife(design, zone, half, ledger)
    given = [columns[name] for name in roles.replicates if name not in ledger.refused]
    return with_replicates(design, given, spec.replicate_method, ledger) if given else design


def with_clusters(design: Design, levels: list[Column], within: bool, ledger: Ledger) -> Design:
    if not all([is_complete(column, "Gaps in `cluster`", ledger) for column in levels]):
        return design
    units = {column.name: units_of(levels[: at + 1]) for at, column in enumerate(levels)}
    sizes, last = {name: int(codes.max()) + 1 for name, codes in units.items()}, levels[-1].name
    outer = next((name for name, size in sizes.items() if size >= FEW_SCHOOLS), last)
    if sizes[last] < FEWEST_SCHOOLS:
        cure = f"It needs {FEWEST_SCHOOLS} or more: put the column in `adjust` instead."
        ledger.refuse("Too few schools in `cluster`", last, str(sizes[last]), cure)
    elif sizes[last] == len(units[last]):
        cure = "Name the school's id, not the student's."
        ledger.refuse("Every student is alone in a school of `cluster`", last, cure=cure)
    elif sizes[last] < FEW_SCHOOLS:
        cure = "Replicate weights, if the study has them, give its own errors."
        few = warning("Few schools, which makes clustered standard errors rough", "design", cure=cure)
        ledger.warn(few, last, str(sizes[last]))
    for before, column in zip(levels, levels[1:], strict=False):
        if column.size < before.size == sizes[column.name] and column.size > 1:
            cure = "List the levels from the outermost to the innermost, as in [school, class]."
            ledger.warn("A level of `cluster` holds the one before it", column.name, cure=cure, check="design")
    if len(levels) > 1:
        compared = f"within the {sizes[last]:,} units of {last!r}" if within else f"across all units of {last!r}"
        ledger.note(f"Students are compared {compared}, and errors are clustered by the {sizes[outer]:,} of {outer!r}.")
    return design if last in ledger.refused else replace(design, units=units[outer], unit_name=outer)


def varying_units(values: np.ndarray, cluster: np.ndarray) -> int:
    """Count the units that hold more than one value."""
    seen = ~np.isnan(values)
    values, schools = values[seen], cluster[seen]
    example = np.empty(cluster.max() + 1)
    example[schools] = values
    return np.unique(schools[example[schools] != values]).size


def with_replicates(design: Design, columns: list[Column], method: str | None, ledger: Ledger) -> Design:
    if not all([check_weights(column, ledger) for column in columns]):
        return design
    count, names = len(columns), listing((column.name for column in columns), 3)
    refuse = partial(ledger.refuse, about=[column.name for column in columns[:3]])
    if count < 2:
        refuse(f"`replicate_weights` has only {names}. Give all of them, with a pattern such as 'W_FSTURWT*'.")
        return design
    weights, replicates = design.weights, np.column_stack([column.values() for column in columns])
    totals = replicates.sum(axis=0) / weights.sum()
    if totals.min() <= 0 or not 0.7 < np.median(totals) < 1.4:
        refuse(
            f"The replicate weights ({names}) sum to between {totals.min():.3g} and {totals.max():.3g} times `weights`."
            " Give the weight that they replicate, and multiply replicate factors by it."
        )
        return design
    replicates /= weights[:, None]
    design = replace(design, replicates=replicates, replicate_names=tuple(column.name for column in columns))
    ratios = replicates[:: max(1, len(weights) // 2000)]
    # Fay's replicates take each weight times k or 2 − k. Adjustments for non-response blur the two ratios, and a few
    # triples of schools have others.
    change = float(np.median(changes := np.abs(ratios - 1)))
    looks_fay = 0.04 < change < 0.96 and (np.abs(changes - change) < 0.3 * change).mean() > 0.8
    fay = 1 - round(change, 1 if abs(change - round(change, 1)) < 0.02 else 2) if looks_fay else PISA_FAY
    if looks_fay and method in (None, "fay"):
        method = "fay"
        ledger.note(
            f"The {count} replicate weights were taken as Fay's, being {fay:g} or {2 - fay:g} times the weight."
        )
    elif method is None:
        refuse(
            f"The replicate weights ({names}) do not show how they were made. "
            "Give `replicate_method`: 'fay' (with PISA's factor of 0.5), 'brr', 'jk1' or 'jk2'."
        )
        return design
    elif looks_fay or method == "fay":
        text = (
            f"`replicate_method` is {method!r}, but the replicate weights are {'' if looks_fay else 'not '}{fay:g} or "
            f"{2 - fay:g} times the weight, as Fay's are. With the wrong method the standard errors are far off."
        )
        ledger.add(warning(text, "design"))
    if method == "jk2" and _has_mirror_pairs(ratios):
        ledger.note("The jackknife has two replicates for each zone, so each counts half.")
        return replace(design, scale=0.5)
    factors = {"fay": 1 / (count * (1 - fay) ** 2), "brr": 1 / count, "jk1": (count - 1) / count, "jk2": 1.0}
    return replace(design, scale=factors[method])


def _has_mirror_pairs(ratios: np.ndarray) -> bool:
    """Whether every replicate that changes a weight has a twin that doubles whom it drops and drops whom it doubles."""
    changes = np.round(ratios - 1).astype(np.int8).T
    patterns = {change.tobytes() for change in changes if change.any()}
    return bool(patterns) and all((-change).tobytes() in patterns for change in changes if change.any())


def with_jackknife(design: Design, zone: Column, half: Column, ledger: Ledger) -> Design:
    """Build TIMSS's replicates: in one zone at a time, double one half and drop the other, both ways round."""
    for column in (zone, half):
        is_complete(column, "Gaps in `jackknife`", ledger)
    order = "Give the zone first, then the replicate code, such as ('JKZONE', 'JKREP')."
    if half.size != 2:
        ledger.refuse("The jackknife's replicate code must have two values", half.name, listing(half.distinct), order)
    if not 2 <= zone.size <= min(500, design.weights.size // 2):
        ledger.refuse("The jackknife needs from 2 to 500 zones of several students", zone.name, str(zone.size), order)
    if {zone.name, half.name} & ledger.refused:
        return design
    ratios = np.ones((design.weights.size, 2 * zone.size))
    rows, first = np.arange(len(ratios)), 2 * zone.codes.astype(int)
    ratios[rows, first + half.codes] = 2
    ratios[rows, first + 1 - half.codes] = 0
    names = tuple(f"{each}:{side}" for each in zone.distinct for side in half.distinct)
    return replace(design, replicates=ratios, scale=0.5, replicate_names=names)
