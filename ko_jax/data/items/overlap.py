"""Whether the students' answers can say how several traits go together."""

from collections.abc import Mapping
from itertools import combinations

from ko_jax.data import limits
from ko_jax.data.dataset import ItemBlock
from ko_jax.data.ledger import Ledger
from ko_jax.notes import counted


def check_overlap(traits: Mapping[str, ItemBlock], ledger: Ledger) -> None:
    answered = {trait: block.answered for trait, block in traits.items()}
    for first, second in combinations(answered, 2):
        if (both := int((answered[first] & answered[second]).sum())) < limits.FEWEST_STUDENTS:
            ledger.refuse(
                f"Only {counted(both, 'student')} answered items of both {first!r} and {second!r}, and their "
                f"correlation needs {limits.FEWEST_STUDENTS}. Analyse these traits apart, one in each call."
            )
    if absent := [f"{trait} {(~seen).sum():,}" for trait, seen in answered.items() if not seen.all()]:
        ledger.note(f"Students with no answer in a trait, who stay in the model: {', '.join(absent)}.")
