"""One group's block of items, scored and described as a common calibration says."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ko_jax.data.column import Column
from ko_jax.data.dataset import ItemBlock, ItemTable
from ko_jax.data.items.indicators import scored_block
from ko_jax.data.items.pooling import LEAST_SHARED, ItemCoding, check_words, words_of
from ko_jax.data.ledger import Ledger
from ko_jax.data.names import listing

RARE = 0.01  # Of an item's answers.


class CalibratedItem(NamedTuple):
    coding: ItemCoding
    # The slope, the residual SD (1 for a scored item), then the intercepts.
    parameters: list[float]
    errors: list[float]


def _scores(column: Column, coding: ItemCoding, ledger: Ledger) -> tuple[np.ndarray, bool]:
    """Return the score of each of a column's values, and whether many answers have a value that is new."""
    if not coding.values:
        return column.distinct, False
    check_words(column.name, [words_of(column), dict(zip(coding.values, coding.words, strict=False))], ledger)
    distance = np.abs(column.distinct[:, None] - coding.values)
    new = distance.min(axis=1) > 0
    many = bool(column.counts[new].sum() > RARE * column.observed)
    if new.any():
        what = "Values that the common calibration never saw were scored as the nearest that it did"
        (ledger.warn if many else ledger.note)(what, column.name, listing(column.distinct[new]))
    return np.array(coding.scores)[distance.argmin(axis=1)], many


def calibrated_block(
    columns: list[Column], calibrated: Mapping[str, CalibratedItem], model: str | None, ledger: Ledger
) -> ItemBlock | None:
    """Return the block of those columns that were calibrated. None: they are too few to stand for it."""
    answered = [column for column in columns if column.size]
    known = [c for c in answered if c.name in calibrated and (calibrated[c.name].coding.values or c.size > 1)]
    usable = sum(column.name in calibrated or column.size > 1 for column in columns)
    if not known or len(known) < min(LEAST_SHARED, usable):
        return None
    for column in columns:
        if column not in known:
            why = {0: "as empty", 1: "as constant"}.get(column.size, "as not in the common calibration")
            ledger.leave_out(why, column.name)
    items = [calibrated[column.name] for column in known]
    scored, strange = {}, 0
    for column, item in zip(known, items, strict=True):
        scores, is_strange = _scores(column, item.coding, ledger)
        scored[column.name], strange = (column.codes, scores, tuple(item.coding.steps)), strange + is_strange
    if strange > len(known) / 2:
        ledger.refuse(
            f"Most of {listing(scored)} have values that the common calibration never saw. "
            "Code them as the other groups do, or calibrate afresh in another folder."
        )
    # Items with fewer steps have shorter rows.
    values = pd.DataFrame([item.parameters for item in items]).to_numpy(float, na_value=0.0)
    errors = pd.DataFrame([item.errors for item in items]).to_numpy(float)
    block = scored_block(scored, ItemTable(values[:, 0], values[:, 2:], np.zeros(len(items)), values[:, 1]))
    return replace(block, model=model or "gpcm", common_errors=(errors[:, 0], errors[:, 2:], errors[:, 1]))
