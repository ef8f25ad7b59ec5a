"""An observed outcome: one score, or a set of plausible values."""

import numpy as np

from ko_jax.data.column import Column
from ko_jax.data.column_types import MOST_UNEVEN_LEVELS
from ko_jax.data.findings import Findings, quoted
from ko_jax.data.lookalikes import is_plausible_value


def build_outcome(columns: list[Column], findings: Findings) -> np.ndarray | None:
    """Return the (N, M) values of numeric columns without gaps. None: they were refused."""
    for column in columns:
        findings.types[column.name] = "continuous"
        if column.size < 2:
            findings.refuse("The outcome is constant", column.name, cure="Check `outcome` and `where`.")
            return None
    values = np.column_stack([column.values() for column in columns])
    first = columns[0]
    if len(columns) > 1 and not (first.size > MOST_UNEVEN_LEVELS and _interchangeable(values)):
        findings.refuse(
            f"An `outcome` of several columns must be plausible values of one score, but "
            f"{quoted((column.name for column in columns), 10)} take few values, differ in mean or spread, or "
            "correlate weakly. Give one subject's values, or pass test questions as `items`."
        )
        return None
    if len(columns) == 1 and is_plausible_value(first):
        cure = "Alone it can cause false selections and small standard errors: give the whole set, or the items."
        findings.warn("The outcome looks like one plausible value", first.name, cure=cure)
    if first.size <= MOST_UNEVEN_LEVELS:
        findings.note("The outcome is modelled as continuous, though it has few values", first.name, str(first.size))
    return values


def _interchangeable(values: np.ndarray) -> bool:
    """Whether the columns could be draws from the same posteriors, allowing for sampling error."""
    sd, slack = values.std(axis=0), 4 / np.sqrt(len(values))
    if not sd.min() > 0:
        return False
    pairs = np.corrcoef(values.T)[np.triu_indices(values.shape[1], 1)]
    alike = np.ptp(values.mean(axis=0)) < (0.2 + slack) * sd.mean() and sd.max() < (1.2 + slack) * sd.min()
    return bool(alike and pairs.min() > 0.3 - slack / 2)
