"""The students' ids, which label their draws."""

import pandas as pd

from ko_jax.data.ledger import Ledger
from ko_jax.data.names import listing
from ko_jax.notes import counted


def _as_written(column: pd.Series, from_files: bool) -> pd.Series:
    """A file holds 7 as 7.0 or as "7". It becomes 7, while "007" stays, so that the draws join to the data."""
    if not from_files or column.hasnans:
        return column
    words = column.astype(str).str.removesuffix(".0")  # From 1e16 a float has an exponent, and stays as it is.
    whole = words.str.fullmatch(r"0|[1-9][0-9]{0,18}").all() and max(map(int, words), default=0) < 2**63
    return words.map(int).astype("int64") if whole else column


def build_ids(columns: pd.DataFrame, from_files: bool, ledger: Ledger) -> pd.Index:
    """Refuse ids that are missing or that recur."""
    columns = pd.DataFrame({name: _as_written(column, from_files) for name, column in columns.items()})
    gaps = {str(name): int(count) for name, count in columns.isna().sum().items() if count}
    for name, count in gaps.items():
        ledger.refuse("Gaps in `id`", name, counted(count, "row"), "Fill them in, or leave `id` out.")
    if not gaps and (repeats := int(columns.duplicated().sum())):
        ledger.refuse(
            f"`id` must tell the students apart, but {listing(columns)} recurs in {counted(repeats, 'row')}. If ids "
            "restart in each country or school, list that column too, as in id=['country', 'student'].",
            about=columns,
        )
    ids = pd.MultiIndex.from_frame(columns)
    return ids if ids.nlevels > 1 else ids.get_level_values(0)
