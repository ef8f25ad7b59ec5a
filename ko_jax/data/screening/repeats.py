"""Rows that are not one student each: repeats, stacked imputations, one row an event, or one row an answer."""

from collections.abc import Collection, Mapping

import numpy as np

from ko_jax.data.column import Column, crossed, sample_rows
from ko_jax.data.ledger import ROWS, Ledger
from ko_jax.data.screening.lookalikes import is_place, is_school
from ko_jax.data.studies import STUDENTS, known_as
from ko_jax.notes import warning

FEWEST_STUDENTS = 20  # Values of a column that could identify them.
FEWEST_PAIRS = 10
ALIKE = 0.2  # Two rows of one student differ at most this often, against two rows at random.
CANDIDATES = 5


def check_repeats(
    columns: Mapping[str, Column],
    cluster: Collection[str],
    measured: list[Column],
    background: list[Column],
    ledger: Ledger,
) -> None:
    """Warn where a student's id recurs, or where rows that share one value share nearly all the others.

    `measured` holds the outcome's columns, which differ between a student's rows where each row is an answer.
    """
    places = [c for c in columns.values() if c.name in cluster or is_school(c) or is_place(c.name)]
    free = [c for c in columns.values() if c not in places and FEWEST_STUDENTS <= c.size < c.observed]
    schools = crossed(*(place.codes for place in places)).max() if places else 0
    ids = [c for c in free if known_as(f"{STUDENTS}|student|pupil|person", c.name)]
    for column in dict.fromkeys([*ids, *sorted(free, key=lambda c: -c.size)[:CANDIDATES]]):
        units = np.where(column.seen, crossed(column.codes, *(place.codes for place in places)), -1)
        first, second = _pairs(units)
        if len(first) < (1 if column in ids else FEWEST_PAIRS) or units.max() <= schools:
            continue
        occasions = [c for c in columns.values() if _tells_apart(c, first, second)]
        occasion = min(occasions, key=lambda c: (c in measured, c.size), default=None)
        groups = [background] if occasion else [group for group in (background, measured) if group]
        if column in ids or all(
            _agree([c for c in group if c not in (column, occasion)], first, second) for group in groups
        ):
            return _report(column, units, occasion, ledger)
    # Where no column is fine enough to tell students apart, whole rows may be.
    together = [*measured, *background]
    bits = -sum(np.log2(_chance_of_tie(column)) for column in together)
    if together and bits > 2 * np.log2(len(together[0].codes)) + 10:
        units = crossed(*(column.codes for column in together))
        if np.median(np.bincount(units)) > 1:
            _report(None, units, None, ledger)
    return None


def _report(key: Column | None, units: np.ndarray, occasion: Column | None, ledger: Ledger) -> None:
    known, shared = units[units >= 0], f"the same {key.name!r}" if key else "all their values"
    cure = "Drop the repeated rows. If they are different students, add the school or the country to `cluster`."
    if occasion:
        cure = (
            f"{occasion.name!r} tells a student's rows apart. Keep one of its values with `where`; or, if it names "
            "the item or the occasion, spread the rows to columns with long=[id, item, answer]."
        )
    ledger.suspected_cause = (
        f"Students seem to have several rows: {len(known):,} rows share {shared} in {len(np.unique(known)):,} sets. "
        f"Each row counts as a student, so repeats cause false selections. {cure}"
    )
    ledger.add(warning(ledger.suspected_cause, subjects=[ROWS, *(each.name for each in (key, occasion) if each)]))


def _pairs(units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return some pairs of rows in the same unit."""
    order = np.argsort(units, kind="stable")
    same = np.flatnonzero((np.diff(units[order]) == 0) & (units[order][1:] >= 0))
    same = same[sample_rows(len(same))]
    return order[same], order[same + 1]


def _tells_apart(column: Column, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether a column with values that many students share, such as waves or items, never ties within a student."""
    shared = 1 < column.size <= column.observed / FEWEST_STUDENTS and len(first) * _chance_of_tie(column) > 3
    return shared and bool((column.codes[first] != column.codes[second]).all())


def _chance_of_tie(column: Column) -> float:
    shares = np.bincount(column.codes + 1) / len(column.codes)
    return float(shares @ shares)


def _agree(columns: list[Column], first: np.ndarray, second: np.ndarray) -> bool:
    """Whether most columns hold no two different values in a pair, far beyond chance. A gap differs from nothing."""
    ratios, expected = [], 0.0
    for column in (column for column in columns if column.size > 1):
        one, other = column.codes[first], column.codes[second]
        by_chance = len(first) * (column.observed**2 - float(column.counts @ column.counts)) / len(column.codes) ** 2
        ratios.append(((one != other) & (one >= 0) & (other >= 0)).sum() / by_chance)
        expected += by_chance
    return expected >= FEWEST_PAIRS and np.quantile(ratios, 0.6) <= ALIKE
