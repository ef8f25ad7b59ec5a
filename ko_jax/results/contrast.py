"""A weighted sum of a result's coefficients, from their stored covariance."""

from collections.abc import Mapping
from difflib import get_close_matches
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import stdtr

from ko_jax.errors import InputError
from ko_jax.record import FitRecord


def _checked(given: Mapping[str, float], terms: pd.Index) -> np.ndarray:
    entries = dict(given.items()) if isinstance(given, Mapping | pd.Series) else {}
    if not (
        all(isinstance(each, Real) and np.isfinite(float(each)) for each in entries.values()) and any(entries.values())
    ):
        raise InputError(f"A contrast gives terms their weights, such as {{{terms[0]!r}: 1}}; got {given!r}.")
    for name in entries:
        if name not in terms:
            near = get_close_matches(str(name), list(terms), 3, 0.4)
            cure = f"Did you mean {' or '.join(map(repr, near))}?" if near else "They are the index of .coefficients."
            raise InputError(f"There is no term {name!r}. {cure}")
    return np.array([entries.get(term, 0) for term in terms], float)


def contrast(
    record: FitRecord, covariance: pd.DataFrame, estimates: pd.Series, given: Mapping[str, float]
) -> pd.Series:
    """The degrees of freedom are the fewest that any of its terms has, combined with Rubin's for plausible values."""
    assert record.terms is not None and record.covariance is not None
    weights = _checked(given, estimates.index)
    estimate, se = weights @ estimates, np.sqrt(weights @ covariance @ weights)
    degrees = record.terms["degrees"].to_numpy()[weights != 0].min()
    if record.deviations is not None:
        share = ((record.deviations @ weights) ** 2).sum() / (weights @ record.covariance @ weights)
        degrees = 1 / ((1 - share) ** 2 / degrees + share**2 / (len(record.deviations) - 1))
    return pd.Series({"estimate": estimate, "se": se, "p": 2 * stdtr(degrees, -abs(estimate) / se)})
