"""Several results' tables, with each predictor's direction meaning the same in all."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ko_jax.results.selection import Selection

OPPOSITE = {"+": "-", "-": "+", "": ""}


def _binary_levels(result: Selection, table: pd.DataFrame) -> dict[str, tuple[str, ...]]:
    """Return the two levels that each binary's direction compares."""
    binaries, terms = table[table["type"] == "binary"], result.record.terms
    pairs = zip(result.record.coefficients["predictor"], terms["level"], terms["against"], strict=True)
    return {name: (level, against) for name, level, against in pairs if name in binaries.index}


def aligned_units(results: Mapping[Any, Selection]) -> pd.DataFrame:
    """Stack the results' tables, by value and predictor.

    A text binary counts from its commoner level, which can differ between groups. Here it counts as in the first
    group that has it, and has that one's label and `towards`.
    Between other levels than those, it has no direction.
    """
    tables = {value: result.table for value, result in results.items()}
    ordered = {name for table in tables.values() for name in table.index[table["type"].isin(["ordinal", "continuous"])]}
    first: dict[str, tuple[tuple[str, ...], str, str]] = {}
    for value, table in tables.items():
        table["item_bias"] = results[value]._units["item_bias"]  # Also where this group alone does not select it.
        for name, pair in _binary_levels(results[value], table).items():
            if name in ordered:
                continue
            lead, *words = first.setdefault(name, (pair, table.at[name, "label"], table.at[name, "towards"]))
            if pair != lead:
                table.at[name, "direction"] = OPPOSITE[table.at[name, "direction"]] if pair[::-1] == lead else ""
            table.loc[name, ["label", "towards"]] = words
    return pd.concat(tables, names=[None, "predictor"])
