"""Students who give the same extreme answer to everything, and so make unrelated predictors move together."""

from collections.abc import Iterator

import numpy as np

from ko_jax.data.column import MOST_ORDINAL_LEVELS, Column, sample_rows
from ko_jax.data.ledger import Ledger
from ko_jax.data.screening.correlations import correlations
from ko_jax.notes import counted, warning

FEWEST_QUESTIONS = 15
FEWEST_GRADED = 7  # Of those, with more than two values: ticking no box of a checklist is an honest answer.
NEAR_SHARE = 0.2  # A near straight-liner leaves the extreme on up to this share of the answers.
TAIL = 0.05  # The share of a continuous column that counts as its extreme.
ALIKE = 0.75  # From this mean correlation on, honest students reach the extreme with nobody near.
MOST_DROPPED = 0.15  # A larger share of students is a feature of the population.


def find_straight_liners(
    predictors: list[Column], indicators: list[Column], students: int, ledger: Ledger
) -> np.ndarray:
    """Return the rows to drop.

    A real trait thins out towards its extreme, so that many students miss it by a few answers. Careless ones sit on
    it with nobody near.
    """
    clear, doubtful = np.zeros(students, dtype=bool), np.zeros(students, dtype=bool)
    questions = [column for column in predictors + indicators if 2 < column.size <= MOST_ORDINAL_LEVELS]
    for columns in {tuple(columns) for columns in (questions, predictors, indicators)}:
        for straight, near in _extremes([column for column in columns if column.size > 1], students):
            count = straight.sum()
            few = count <= MOST_DROPPED * students
            if count < 6 + (2.5 if few else 15) * near or _all_alike(columns, np.flatnonzero(~straight)):
                continue
            if few and count >= 8 + 4 * near:
                clear |= straight
            else:
                doubtful |= straight
    answers = f"the highest or the lowest answer to every one of {FEWEST_QUESTIONS} or more questions"
    if clear.any():
        ledger.note(
            f"Dropped {counted(clear.sum(), 'straight-liner')}, who gave {answers}, far beyond chance. "
            "Keep them with straight_liners='keep'."
        )
    if count := int((doubtful & ~clear).sum()):
        found = f"{counted(count, 'student')} gave {answers}, more than the others' answers suggest."
        cure = "They were kept; if they are careless straight-liners, drop them, as they can cause false selections."
        ledger.add(warning(f"{found} {cure}"))
    return clear


def _all_alike(columns: tuple[Column, ...], others: np.ndarray) -> bool:
    """Whether the other students too give much the same answer throughout, as on repeats of one measure."""
    rows = others[sample_rows(len(others))]
    ranks = np.array([np.where(column.codes[rows] < 0, np.nan, column.codes[rows]) for column in columns])
    return bool(correlations(ranks, ranks).mean() > ALIKE)


def _extremes(columns: list[Column], students: int) -> Iterator[tuple[np.ndarray, int]]:
    """Yield, for the bottom and then the top, who is always there and how many nearly are."""
    if len(columns) < FEWEST_QUESTIONS:
        return
    answered, graded, at_bottom, at_top = np.zeros((4, students), dtype=np.int16)
    for column in columns:
        bottom, top = 0, column.size - 1
        if column.many_valued:
            bottom, top = np.searchsorted(
                np.cumsum(column.counts), [TAIL * column.observed, (1 - TAIL) * column.observed]
            )
        seen = column.seen
        answered += seen
        if column.size > 2:
            graded += seen
        at_bottom += seen & (column.codes <= bottom)
        at_top += column.codes >= top
    judged = (answered >= FEWEST_QUESTIONS) & (graded >= FEWEST_GRADED)
    for at_end in (at_bottom, at_top):
        off = answered - at_end
        yield judged & (off == 0), int((judged & (off > 0) & (off <= NEAR_SHARE * answered)).sum())
