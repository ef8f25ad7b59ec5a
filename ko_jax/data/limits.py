"""The sizes that an analysis can take."""

import os

from ko_jax.data.ledger import Ledger
from ko_jax.notes import counted, warning

MOST_STUDENTS = 2_000_000
MOST_PREDICTORS = 2_000
MOST_TERMS = 6_000
MOST_PREDICTOR_CELLS = 100_000_000  # Students times predictors.
MOST_ITEM_CELLS = 400_000_000  # Students times items and indicators.
MOST_LEVELS = 30  # Of a discrete column.
FEWEST_STUDENTS = 30
SPARE_STUDENTS = 10  # Beyond one for each term and each school.
BYTES_PER_PREDICTOR_CELL = 25 * 4  # The engine holds about 25 float32 arrays of students by predictors.
BYTES_PER_ITEM_CELL = 4 * 4


def check_size(students: int, predictors: int, indicators: int, ledger: Ledger) -> bool:
    """Refuse what is too large, and return whether it fits."""
    fewer_rows = "Keep fewer rows with `where`, such as one country at a time."
    fewer_columns = "Choose fewer with `predictors` or `exclude`."
    for size, most, what, cure in (
        (predictors, MOST_PREDICTORS, "predictors", fewer_columns),
        (students * predictors, MOST_PREDICTOR_CELLS, "cells of students by predictors", fewer_rows),
        (students * indicators, MOST_ITEM_CELLS, "cells of students by items", fewer_rows),
    ):
        if size > most:
            ledger.refuse(f"The data have {size:,} {what}, and the limit is {most:,}. {cure}")
            return False
    needed = students * (predictors * BYTES_PER_PREDICTOR_CELL + indicators * BYTES_PER_ITEM_CELL)
    if needed > (memory := physical_memory()):
        ledger.refuse(
            f"{students:,} students by {predictors:,} predictors need about {needed / 1e9:.1f} GB of memory, "
            f"and this machine has {memory / 1e9:.1f} GB. {fewer_rows}"
        )
    return needed <= memory


def check_students(students: int, ledger: Ledger) -> None:
    if students < FEWEST_STUDENTS:
        ledger.refuse(
            f"The data have {counted(students, 'usable row')}, and an analysis needs {FEWEST_STUDENTS} or more. "
            "Check `where`, and that the outcome's columns are filled."
        )


def check_terms(students: int, schools: int, terms: int, ledger: Ledger) -> None:
    """A discrete predictor has a term for each level but one, and each school takes up one student."""
    cure = "Choose fewer predictors, or give those with many levels the type 'continuous'."
    within = f" in {schools:,} {'schools' if ledger.unit == 'student' else 'larger units'}" * bool(schools)
    sample = f"{students:,} {ledger.unit}s{within}"
    if terms > MOST_TERMS:
        ledger.refuse(f"The model has {terms:,} terms, and the limit is {MOST_TERMS:,}. {cure}")
    elif students < (needed := terms + schools + SPARE_STUDENTS):
        ledger.refuse(f"{sample} are too few for {counted(terms, 'term')}: {needed:,} or more are needed. {cure}")
    elif students - schools < 3 * terms:
        ledger.add(warning(f"{sample} are few for {terms:,} terms, so expect little power and rough estimates. {cure}"))


def physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows does not say.
        return float("inf")
