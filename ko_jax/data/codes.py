"""Codes that are equal however they are spelled: 1, 1.0 and "01", or "b" and " B"."""

import re
import unicodedata
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

Code = float | str


def as_code(value: object) -> Code:
    """Return the form in which a cell is compared with a code from an argument or from another file."""
    if isinstance(value, Integral):
        return int(value)  # A long identifier would lose digits as a float.
    if isinstance(value, Real):
        return float(value)
    text = " ".join(unicodedata.normalize("NFKC", str(value)).split()).casefold()
    if text in ("false", "true"):
        return int(text == "true")
    if re.fullmatch(r"[+-]?[0-9]{1,100}", text):
        return int(text)
    is_decimal = re.fullmatch(r"[+-]?[0-9]*(\.[0-9]+|,[0-9]{1,2})(e[+-]?[0-9]+)?", text)  # 1,000 stays text.
    return float(text.replace(",", ".")) if is_decimal else text


def as_codes(column: pd.Series) -> np.ndarray:
    """Return each cell's code, and None for a gap."""
    positions, values = pd.factorize(column)
    return np.array([*map(as_code, values), None], dtype=object)[positions]


def as_list(values: Any) -> list[Any]:
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str | bytes) else [values]
