"""What a frame's `attrs` say about its columns."""

from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import pandas as pd

from ko_jax.data.codes import Code, as_code
from ko_jax.notes import texts

# Each maps a column to its entry. "missing_codes" are still in the cells; "blanked_codes" were turned into gaps.
BY_COLUMN = ("labels", "value_labels", "measures", "missing_codes", "blanked_codes")


class Shared(dict[str, Any]):
    """A dict that copies of a frame share: pandas deep-copies `attrs` on every operation, even on `frame[name]`."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def labels_by_code(attrs: Mapping[str, Any], name: str) -> dict[Code, str]:
    """Return a column's value labels, however its codes are spelled: SPSS has text codes, and Parquet only those."""
    return {as_code(code): str(label) for code, label in attrs.get("value_labels", {}).get(name, {}).items()}


def codes_for(values: Iterable[Any], attrs: Mapping[str, Any], name: str) -> set[Code]:
    """Return the values as codes, and the column's codes that have one of them as their label."""
    own = set(map(as_code, values))
    return own | {code for code, label in labels_by_code(attrs, name).items() if as_code(label) in own}


def merged(several: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the attrs of several files as one. An earlier file's entry wins, and all notes are kept."""
    by_column = {kind: dict(ChainMap(*(attrs.get(kind, {}) for attrs in several))) for kind in BY_COLUMN}
    notes = [note for attrs in several for note in attrs.get("notes", ())]
    return {**ChainMap(*map(dict, several)), **by_column, "notes": notes}


def annotate(frame: pd.DataFrame, attrs: Mapping[str, Any]) -> pd.DataFrame:
    """Set the frame's `attrs`, with entries for its own columns only, and return it."""
    dtypes = frame.dtypes.to_dict()
    by_column = {
        kind: Shared({name: entry for name, entry in attrs.get(kind, {}).items() if name in dtypes and entry})
        for kind in BY_COLUMN
    }
    for name in by_column["value_labels"]:
        if pd.api.types.is_numeric_dtype(dtypes[name]):
            by_column["value_labels"][name] = labels_by_code(attrs, name)
    distinct = {str(note): note for note in attrs.get("notes", [])}  # A frame that is read again earns its notes again.
    frame.attrs = {**attrs, **by_column, "notes": list(distinct.values())}
    return frame


def for_users(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with its notes as strings, which Parquet can store."""
    frame.attrs["notes"] = texts(frame.attrs["notes"])
    return frame
