"""The block of indicators that measures the outcome or a scale, with given parameters or for estimation."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ko_jax.data.column import Column, lookup
from ko_jax.data.dataset import ItemBlock, ItemTable
from ko_jax.data.items.intruders import check_intruders, doubt_wholes
from ko_jax.data.ledger import Ledger
from ko_jax.data.limits import MOST_LEVELS
from ko_jax.data.names import listing
from ko_jax.data.screening.column_types import infer_type
from ko_jax.data.screening.predictors import leave_out_flat, ordered_levels
from ko_jax.notes import counted

FEWEST_ANSWERS = 10  # To estimate an indicator from.
FEWEST_IN_CATEGORY = 3
Scored = tuple[np.ndarray, np.ndarray, tuple[int, ...]]  # Codes, the response for each code, and the steps' numbers.


def build_indicators(
    scale: str | None,
    columns: list[Column],
    table: pd.DataFrame | None,
    model: str | None,
    types: Mapping[str, str],
    ledger: Ledger,
) -> ItemBlock | None:
    """Return the block of a scale, or of the outcome where `scale` is None. None: it was refused."""
    for column in columns:
        if types.get(column.name) == "nominal":
            cure = "Give it the type 'ordinal' or 'continuous', or none."
            ledger.refuse("Items and indicators cannot be nominal", column.name, cure=cure)
    if table is not None and any(column.name in table.index for column in columns):
        block = _with_parameters(columns, table, types, ledger)
    else:
        block = _for_estimation(columns, types, ledger)
        if table is not None:
            ledger.mention("Parameters were estimated where `item_params` has no rows", scale or "items")
    usable = len(block.names) if block else 0
    if any(column.name in ledger.refused for column in columns):
        return None
    if usable < (1 if block and block.parameters else 2 if scale else 3):
        lost = [column.name for column in columns if column.name in ledger.left_out]
        ledger.refuse(_too_few(scale, lost, usable), about=[scale, *lost] if scale else lost)
        return None
    assert block is not None
    doubt_wholes([column for column in columns if column.name in block.names], ledger)
    if scale and usable == 2 and not block.parameters:
        ledger.note("Scales with only two indicators, whose parameters are weakly determined", scale)
    for name, categories in zip(block.names, block.categories.tolist(), strict=True):
        ledger.types[name] = {0: "continuous", 2: "binary"}.get(categories, "ordinal")
    return replace(block, model=model or "gpcm")


def _too_few(scale: str | None, lost: list[str], usable: int) -> str:
    why = f" ({listing(lost, 8)}: empty, repeated or all but constant)" if lost else ""
    if scale:
        return (
            f"The scale {scale!r} has {counted(usable, 'usable indicator')}{why}, and needs 2 or more. "
            "Add indicators, give their `item_params`, or use the question as a plain predictor."
        )
    return (
        f"`items` has {counted(usable, 'usable item')}{why}, and estimating their parameters needs 3 or more. "
        "Add items, give their `item_params`, or pass an observed score as `outcome`."
    )


def _for_estimation(columns: list[Column], types: Mapping[str, str], ledger: Ledger) -> ItemBlock | None:
    check_intruders([column for column in columns if column.size > 1], types, ledger)
    scored: dict[str, Scored] = {}
    first_with: dict[bytes, str] = {}
    for column in columns:
        name = column.name
        if leave_out_flat(column, FEWEST_ANSWERS, FEWEST_IN_CATEGORY, ledger):
            continue
        if (twin := first_with.setdefault(column.codes.tobytes(), name)) != name:
            ledger.leave_out("as duplicates", name, f"of {twin!r}")
            continue
        kind = types.get(name) or ("ordinal" if column.storage == "unordered" else infer_type(column))
        if kind == "continuous":
            if name not in types:
                ledger.note("Treated as continuous indicators", name, cure="Change this with `types`.")
            scored[name] = column.codes, column.distinct, ()
        elif column.size > (2 if kind == "binary" else MOST_LEVELS):
            cure = "Give it the type 'continuous', or declare extra values with `missing`."
            ledger.refuse(f"Too many values for a {kind} indicator", name, str(column.size), cure)
        else:
            scored[name] = _scores(column, ledger)
    return scored_block(scored, None) if scored else None


def _scores(column: Column, ledger: Ledger) -> Scored:
    """Score 0, 1, ... so that all occur. A step keeps its number where a score below it is unused or merged."""
    own = column.distinct - column.distinct[0]
    if not column.whole or own[-1] != column.size - 1:
        ledger.note("Scored 0, 1, ... in the order of the values that occur", column.name, listing(column.distinct, 8))
    elif column.distinct[0]:
        ledger.mention(f"Scored from 0, though coded from {listing(column.distinct[:1])}", column.name)
    levels = ordered_levels(column, FEWEST_IN_CATEGORY)
    if len(levels.names) < 2:  # Thinly spread over many scores: merging would leave nothing.
        levels = ordered_levels(column, 0)
    if levels.merged:
        ledger.note("Very rare scores were merged with a neighbour", column.name, ", ".join(levels.merged))
    # Scores such as 0, 0.5, 1 or 0, 50, 100 count no steps.
    numbers = own if column.whole and own[-1] < 2 * column.size else np.arange(column.size)
    return levels.codes, np.arange(len(levels.names)), tuple(int(numbers[first]) for first in levels.first[1:])


def _with_parameters(
    columns: list[Column], table: pd.DataFrame, types: Mapping[str, str], ledger: Ledger
) -> ItemBlock | None:
    for column in columns:
        if not column.size:
            ledger.leave_out("as empty", column.name)
        elif column.name not in table.index:
            cure = "Add their rows, or exclude them: a block of items has all its parameters given, or none."
            ledger.refuse("No row in `item_params`", column.name, cure=cure)
        elif column.size == 1:
            ledger.note("Kept with their given parameters, though everybody has the same score", column.name)
    columns = [column for column in columns if column.size and column.name in table.index]
    if not columns:
        return None
    rows = table.loc[[column.name for column in columns]]
    intercepts = rows.filter(regex=r"^intercept\d+$").to_numpy(dtype=float)
    residual_sd = rows["residual_sd"].to_numpy(dtype=float)
    steps = np.where(np.isnan(residual_sd), (~np.isnan(intercepts)).sum(axis=1), 0)
    for column, step in zip(columns, steps, strict=True):
        if column.name in types and (types[column.name] == "continuous") != (step == 0):
            cure = "A continuous indicator has a `residual_sd`, and no other item has."
            ledger.refuse("`types` and `item_params` disagree", column.name, cure=cure)
    offset = _lowest_score([(column, step) for column, step in zip(columns, steps, strict=True) if step], ledger)
    parameters = ItemTable(
        slope=rows["slope"].to_numpy(dtype=float),
        intercepts=np.nan_to_num(intercepts[:, : max(1, steps.max())]),
        guessing=np.nan_to_num(rows["guessing"].to_numpy(dtype=float)),
        residual_sd=np.nan_to_num(residual_sd, nan=1.0),
    )
    scored = {
        column.name: (column.codes, column.distinct - offset * bool(step), tuple(range(1, step + 1)))
        for column, step in zip(columns, steps, strict=True)
    }
    return scored_block(scored, parameters)


def _lowest_score(items: list[tuple[Column, int]], ledger: Ledger) -> int:
    """Decide for all items at once whether they are coded from 0 or 1: one item may just have had no zeros."""
    misfits = [
        [
            (column, steps)
            for column, steps in items
            if not column.whole or column.distinct[0] < offset or column.distinct[-1] > offset + steps
        ]
        for offset in (0, 1)
    ]
    offset = int(len(misfits[1]) < len(misfits[0]))
    for column, steps in misfits[offset]:
        detail = f"has {listing(column.distinct, 8)}; expected {offset} to {offset + steps}"
        cure = "Check the table's steps, declare codes for a gap with `missing`, and code all items from one value."
        ledger.refuse("Scores that do not fit `item_params`", column.name, detail, cure)
    for column, _ in items:
        if offset:
            ledger.mention("Scored from 0, though coded from 1", column.name)
        elif not misfits[1]:
            cure = "If they are coded from 1, subtract 1."
            ledger.warn("Taken as coded from 0, though nobody scored 0 on any of them", column.name, cure=cure)
    return offset


def scored_block(scored: Mapping[str, Scored], parameters: ItemTable | None) -> ItemBlock:
    codes, responses, steps = zip(*scored.values(), strict=True)
    matrix = np.empty((len(codes[0]), len(scored)), dtype=np.float32 if all(steps) else np.float64, order="F")
    for position, (column_codes, table) in enumerate(zip(codes, responses, strict=True)):
        matrix[:, position] = lookup(table, column_codes)
    return ItemBlock(tuple(scored), matrix, np.array([len(own) + bool(own) for own in steps]), parameters, steps)
