"""Codes for a gap, as a file or the user declares them."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ko_jax.data.codes import Code, as_code, as_list
from ko_jax.data.names import listing, match

Missing = Sequence[Any] | Mapping[str, Sequence[Any]] | None


def codes_by_column(missing: Missing, columns: Sequence[str], spared: Collection[str]) -> dict[str, list[Any]]:
    """Resolve the `missing` argument. Codes that are given for all columns leave the `spared` ones alone."""
    if not isinstance(missing, Mapping):
        return {} if missing is None else {name: as_list(missing) for name in columns if name not in spared}
    codes: dict[str, list[Any]] = defaultdict(list)
    for pattern, values in missing.items():
        for name in match(pattern, columns, "missing"):
            codes[name] += as_list(values)
    return dict(codes)


def blank_codes(
    frame: pd.DataFrame,
    attrs: dict[str, Any],
    ranges: Mapping[str, list[tuple[Any, Any]]],
    given: Mapping[str, list[Any]],
    keep: Collection[str],
) -> pd.DataFrame:
    """Turn declared codes into gaps, except in the columns to `keep`, and record in `attrs` which codes occurred."""
    earlier, blanked = attrs.get("missing_codes", {}), dict(attrs.get("blanked_codes", {}))
    kept, changed, cells = {}, {}, 0
    for name in frame:
        codes = {as_code(code) for code in (*given.get(name, ()), *earlier.get(name, ()))}
        if not codes and name not in ranges:
            continue
        column = frame[name]
        found = _occurring(column, codes, ranges.get(name, ()))
        if found and name in keep:
            kept[name] = sorted(found, key=str)
        elif found:
            is_code = column.isin(found)
            changed[name], cells = _without(column, is_code, found), cells + int(is_code.sum())
            blanked[name] = sorted({*found, *blanked.get(name, ())}, key=str)
    attrs.update(missing_codes=kept, blanked_codes=blanked)
    if not changed:
        return frame
    used = sorted({code for name in changed for code in blanked[name]}, key=str)
    attrs["notes"].append(f"Read the missing codes {listing(used)} as gaps: {cells:,} cells in {listing(changed, 3)}.")
    return pd.DataFrame({name: changed.get(name, frame[name]) for name in frame}, copy=False)


def _occurring(column: pd.Series, codes: set[Code], spans: Iterable[tuple[Any, Any]]) -> list[Any]:
    """Return the column's values that are among the codes or within a span."""
    codes = codes | {as_code(low) for low, high in spans if low == high}
    wide = [(low, high) for low, high in spans if low != high]
    values = pd.Series(column.dropna().unique())
    if pd.api.types.is_any_real_numeric_dtype(values):
        is_code = values.isin([code for code in codes if not isinstance(code, str)])
    else:
        is_code = pd.Series([as_code(value) in codes for value in values], dtype=bool)
    for low, high in wide:
        is_code |= pd.to_numeric(values, errors="coerce").between(low, high)
    return values[is_code].tolist()


def _without(column: pd.Series, is_code: pd.Series, codes: list[Any]) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_categories(codes)
    return (column.astype(object) if column.dtype == np.bool_ else column).mask(is_code)
