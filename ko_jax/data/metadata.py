"""What a frame's `attrs` say about its columns."""

from collections.abc import Mapping
from typing import Any, Self

import pandas as pd

# Each maps a column to its entry. "missing_codes" are still in the cells; "blanked_codes" were turned into gaps.
BY_COLUMN = ("labels", "value_labels", "measures", "missing_codes", "blanked_codes")


class Shared(dict[str, Any]):
    """A dict that copies of a frame share: pandas deep-copies `attrs` on every operation, even on `frame[name]`."""

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self


def annotate(frame: pd.DataFrame, attrs: Mapping[str, Any]) -> pd.DataFrame:
    """Set the frame's `attrs`, with entries for its own columns only, and return it."""
    columns = set(frame.columns)
    by_column = {
        kind: Shared({name: entry for name, entry in attrs.get(kind, {}).items() if name in columns and entry})
        for kind in BY_COLUMN
    }
    frame.attrs = {**attrs, **by_column, "notes": list(dict.fromkeys(attrs.get("notes", [])))}
    return frame
