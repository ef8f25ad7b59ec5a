"""A further file joined to the students of the first."""

import numpy as np
import pandas as pd

from ko_jax.data.codes import as_codes
from ko_jax.data.names import listing
from ko_jax.errors import InputError


def join(
    students: pd.DataFrame, other: pd.DataFrame, key: list[str], name: str, rows: int, notes: list[str], *, inner: bool
) -> pd.DataFrame:
    """Add the columns of `other` to the students, whose order and number stay as they are.

    `other` may hold only part of the `rows` that its file has. With `inner`, students without a match are left out.
    """
    theirs, ours = _keys(other, key), _keys(students, key)
    row_of = {value: row for row, value in enumerate(theirs) if None not in value}
    asked = set(ours)
    repeated = [value for row, value in enumerate(theirs) if row_of.get(value, row) != row and value in asked]
    if repeated:
        raise InputError(
            f"Joining {name} on {listing(key)} would multiply students: it has several rows for "
            f"{listing(repeated[0])}. Add columns to key= until they tell its rows apart, or keep one row for each. "
            "The file with one row a student must come first."
        )
    matches = np.array([row_of.get(value, -1) for value in ours])
    matched, used = matches >= 0, len(set(matches) - {-1})
    if not used:
        raise InputError(
            f"No row of {name} matches a student on {listing(key)} (the first student has {listing(ours[0])}). "
            "Check key= and where=, and that the files are from the same sample."
        )
    added = other.reset_index(drop=True).reindex(matches).set_axis(students.index)
    shared = [column for column in added if column in students and column not in key]
    if clashes := [column for column in shared if _disagree(students[column], added[column])]:
        raise InputError(
            f"{name} and the files before it disagree on {listing(clashes)} for the same {listing(key)}. If these "
            "identify a student, add them to key=. If not, leave them out of one file, with ko.read(file, columns=...)."
        )
    joined = pd.concat([students, added.drop(columns=[*key, *shared])], axis="columns")
    for column in shared:
        if (unfilled := students[column].isna() & added[column].notna()).any():
            joined[column] = students[column].astype(object).mask(unfilled, added[column].to_numpy()).infer_objects()
            notes.append(f"Filled {unfilled.sum():,} gaps in {column!r} from {name}.")
    notes.append(f"Joined {used:,} rows of {name} to {matched.sum():,} students on {listing(key)}.")
    if not matched.all():
        fate = "pass where= in" if inner else "have a row in"
        effect = "are left out" if inner else "have gaps in its columns"
        notes.append(f"{(~matched).sum():,} of {len(matched):,} students do not {fate} {name}, and {effect}.")
    if rows > used:
        notes.append(f"{rows - used:,} rows of {name} match none of the students that were read, and are left out.")
    return joined[matched] if inner else joined


def _keys(frame: pd.DataFrame, key: list[str]) -> list[tuple[object, ...]]:
    return list(zip(*(as_codes(frame[column]) for column in key), strict=True))


def _disagree(first: pd.Series, second: pd.Series) -> bool:
    both = first.notna().to_numpy() & second.notna().to_numpy()
    if pd.api.types.is_float_dtype(first) and pd.api.types.is_float_dtype(second):
        return not np.allclose(first[both].to_numpy(float), second[both].to_numpy(float), rtol=1e-12, atol=0)
    return bool((as_codes(first[both]) != as_codes(second[both])).any())
