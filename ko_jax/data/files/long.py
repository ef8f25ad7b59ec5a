"""A table with one row an answer, spread to one row a student."""

from typing import Any

import pandas as pd

from ko_jax.data.files.metadata import BY_COLUMN
from ko_jax.data.files.table import refuse_size
from ko_jax.data.names import listing
from ko_jax.errors import InputError
from ko_jax.notes import Note


def spread(frame: pd.DataFrame, attrs: dict[str, Any], long: list[str], name: str) -> pd.DataFrame:
    """Give each item a column. `long` names the columns that identify a student, then the item's and the answer's."""
    *ids, item, answer = long
    if gappy := [column for column in (*ids, item) if frame[column].isna().any()]:
        raise InputError(f"long: {name} has gaps in {listing(gappy)}. Fill them in, or drop those rows.")
    if (twice := frame.duplicated([*ids, item])).any():
        raise InputError(
            f"long: {name} has several rows for {listing(frame[[*ids, item]][twice].iloc[0])}. Begin long= with all "
            "the columns that identify a student, or keep one occasion with where=."
        )
    students = frame.groupby(ids, sort=False)
    positions, items = pd.factorize(frame[item].astype("str").str.removesuffix(".0"))
    refuse_size(name, students.ngroups, len(items))
    cells = pd.DataFrame({"student": students.ngroup(), "item": positions, "answer": frame[answer]})
    answers = cells.pivot(index="student", columns="item", values="answer").set_axis(items, axis="columns")
    others = [column for column in frame if column not in long]
    varying = [column for column in others if students[column].nunique().max() > 1]
    background = students[[column for column in others if column not in varying]].first().reset_index()
    wide = pd.concat([background, answers], axis="columns")
    notes = [f"Spread the {len(frame):,} rows of {name} to {len(wide):,} students by {len(items):,} items."]
    notes += [f"Left out {listing(varying)}, which differ between a student's rows."] if varying else []
    # Each item inherits what the file says of the answers' codes.
    described = {kind: attrs[kind] | dict.fromkeys(items, attrs[kind].get(answer) or {}) for kind in BY_COLUMN[1:]}
    wide.attrs = attrs | described | {"notes": [*attrs["notes"], *map(Note, notes)]}
    return wide
