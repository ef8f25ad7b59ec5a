"""Who was analysed, from the facts of a fit."""

from ko_jax.record import Facts
from ko_jax.report.content import counted


def is_between_schools(facts: Facts) -> bool:
    """Whether the rows of a fit were schools."""
    return facts.unit == "school"


def is_within_schools(facts: Facts) -> bool:
    return bool(facts.schools) and not is_between_schools(facts)


def sample_phrase(facts: Facts) -> str:
    if is_between_schools(facts):
        return f"{counted(facts.schools, 'school')}, each weighted by its precision"
    schools = f" in {counted(facts.schools, 'school')}" if facts.schools else ""
    return f"{counted(facts.students, 'student')}{schools}{', weighted' if facts.weighted else ''}"
