"""A weighted sum of a result's coefficients, from their stored covariance."""

from collections.abc import Mapping
from difflib import get_close_matches
from numbers import Real

import numpy as np
import pandas as pd

from ko_jax.errors import InputError
from ko_jax.estimate import VariancePart, combine, variance_parts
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


def stored_parts(record: FitRecord, weights: np.ndarray) -> tuple[VariancePart, VariancePart]:
    """Return the parts of each row's variance. The design's has the fewest degrees that any of its terms has."""
    degrees = np.where(weights != 0, record.terms["degrees"].to_numpy(), np.inf).min(axis=1)
    deviations = record.covariance.iloc[:0] if record.deviations is None else record.deviations
    return variance_parts(weights, record.covariance.to_numpy(), deviations.to_numpy(), degrees)


def contrast(record: FitRecord, given: Mapping[str, float]) -> pd.Series:
    weights = record.facts.points_per_unit * _checked(given, record.coefficients.index)[None]
    found = combine(weights @ record.coefficients["estimate"].to_numpy(), *stored_parts(record, weights))
    return pd.Series({"estimate": found.estimate[0], "se": found.se[0], "p": found.p[0]})
