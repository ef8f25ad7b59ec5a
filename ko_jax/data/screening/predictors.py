"""One column at a time, from its cells to a predictor with its rare levels merged, or to the reason why it is none."""

from dataclasses import dataclass, replace

import numpy as np

from ko_jax.data.column import Column, lookup, recode
from ko_jax.data.dataset import Predictor
from ko_jax.data.ledger import Ledger
from ko_jax.data.limits import MOST_LEVELS
from ko_jax.data.screening.column_types import is_labelled_list, predictor_type, words_among_numbers
from ko_jax.notes import counted

FEWEST_OBSERVED = 20


def leave_out_flat(column: Column, fewest_observed: int, fewest_apart: int, ledger: Ledger) -> bool:
    """Leave out a column that says too little, and return whether it does."""
    if column.size == 1 and column.observed < 0.9 * len(column.codes):
        cure = "If a blank means 'not ticked', fill the blanks with another value, such as '0'."
        ledger.leave_out("as constant but for their gaps", column.name, cure=cure)
    elif column.size < 2:
        ledger.leave_out("as constant" if column.size else "as empty", column.name)
    elif column.observed < fewest_observed:
        ledger.leave_out("for too few observed cells", column.name, str(column.observed))
    elif (apart := column.observed - int(column.counts.max())) < fewest_apart:
        ledger.leave_out("as all but constant", column.name, f"{counted(apart, ledger.unit)} apart")
    else:
        return False
    return True


def leave_out_unusable(column: Column, ledger: Ledger) -> None:
    if column.storage == "unusable":
        ledger.leave_out("as dates or other objects", column.name, cure="Turn one into numbers to use it.")
    elif column.size > MOST_LEVELS and (
        is_labelled_list(column) or not (column.numeric or words_among_numbers(column))
    ):
        cure = "Recode one into fewer to use it, or give ordered codes the type 'continuous'."
        ledger.leave_out(
            f"as text or labelled codes with more than {MOST_LEVELS} levels", column.name, str(column.size), cure
        )


def to_predictor(column: Column, declared: str | None, group: str | None, ledger: Ledger) -> Predictor | None:
    name = column.name
    fewest = 10 if len(column.codes) >= 500 else 5  # A rarer level would often be absent from its own knockoff.
    if leave_out_flat(column, FEWEST_OBSERVED, fewest, ledger):
        return None
    kind = predictor_type(column, declared, ledger)
    if kind != "continuous" and column.size > MOST_LEVELS:
        cure = "Recode it into fewer, exclude it, or give ordered numbers the type 'continuous'."
        ledger.refuse(f"More than {MOST_LEVELS} levels", name, str(column.size), cure)
    if name in ledger.refused:
        return None
    predictor = Predictor(name, kind, column.values() if kind == "continuous" else None, (), None, group, column.label)
    if kind == "continuous":
        return predictor
    ordered = kind != "nominal" and column.numeric
    levels = (ordered_levels if ordered else unordered_levels)(column, fewest)
    if len(levels.names) < 2:
        ledger.leave_out(f"for having too few {ledger.unit}s at each level", name)
        return None
    if levels.merged:
        ledger.note(f"Levels with fewer than {fewest} {ledger.unit}s were merged", name, ", ".join(levels.merged))
    values = lookup(np.arange(len(levels.names)), levels.codes)
    return replace(predictor, type="binary" if len(levels.names) == 2 else kind, values=values, levels=levels.names)


@dataclass(frozen=True)
class Levels:
    codes: np.ndarray  # (N,) −1 is a gap.
    names: tuple[str, ...]
    merged: tuple[str, ...]  # The names of the levels that hold several values.
    first: list[int]  # Each level's first value, as a position among the column's distinct ones.


def ordered_levels(column: Column, fewest: int) -> Levels:
    """Merge each level of fewer than `fewest` students with its smaller neighbour."""
    sets = [[code] for code in range(column.size)]
    counts = column.counts.tolist()
    while len(sets) > 1 and min(counts) < fewest:
        rare = counts.index(min(counts))
        neighbour = min((k for k in (rare - 1, rare + 1) if 0 <= k < len(sets)), key=counts.__getitem__)
        low = min(rare, neighbour)
        sets[low : low + 2] = [sets[low] + sets[low + 1]]
        counts[low : low + 2] = [counts[low] + counts[low + 1]]
    return _levels(column, sets)


def unordered_levels(column: Column, fewest: int) -> Levels:
    """Pool the rare levels, and run from the commonest to the rarest, so that nothing depends on their names."""
    first_row = np.full(column.size + 1, len(column.codes))
    np.minimum.at(first_row, column.codes, np.arange(len(column.codes)))

    def rank(codes: list[int]) -> tuple[int, int]:
        return -column.counts[codes].sum(), first_row[codes].min()

    order = sorted(range(column.size), key=lambda code: rank([code]))
    sets = [[code] for code in order if column.counts[code] >= fewest]
    if rare := order[len(sets) :]:
        if sets and column.counts[rare].sum() < fewest:
            rare = sets.pop() + rare
        sets.append(rare)
    return _levels(column, sorted(sets, key=rank))


def _levels(column: Column, sets: list[list[int]]) -> Levels:
    old_names = column.level_names()
    new = np.empty(column.size, dtype=int)
    names: list[str] = []
    for level, codes in enumerate(sets):
        new[codes] = level
        name = " or ".join(old_names[code] for code in codes[:3])
        name += f" or {len(codes) - 3} others" if len(codes) > 3 else ""
        while name in names:  # Files give one label to several codes.
            name += f" ({level})"
        names.append(name)
    merged = tuple(name for name, codes in zip(names, sets, strict=True) if len(codes) > 1)
    return Levels(recode(column.codes, new), tuple(names), merged, [codes[0] for codes in sets])
