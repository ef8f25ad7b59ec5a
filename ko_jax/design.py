"""How the rows were sampled. Every estimator takes its weights and its errors from one `Design`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

RANK_ROWS = 5000  # So many rows show which replicates repeat others.
RANK_TOLERANCE = 1e-5  # Files round their weights.


@dataclass(frozen=True, eq=False)
class Design:
    """Errors come from the replicates if there are any, or else from the units, or else from the rows."""

    weights: np.ndarray  # (rows,)
    units: np.ndarray | None = None  # (rows,) Codes 0, 1, ... of the clusters that were sampled independently.
    replicates: np.ndarray | None = None  # (rows, replicates) Each weight over the main one.
    scale: float = 1.0  # A variance is this times the sum of the replicates' squared deviations.
    weighted: bool = True  # False: no weights were given, and all are 1.
    unit_name: str = ""
    replicate_names: tuple[str, ...] = ()  # By which two groups' replicates are paired.

    @cached_property
    def most_degrees(self) -> float:
        """The degrees of freedom of the replicates. Mirrored ones, such as the two of a jackknife zone, count once."""
        if self.replicates is None:
            return np.inf
        some = self.replicates[:: max(self.weights.size // RANK_ROWS, 1)]
        return int(np.linalg.matrix_rank(some, tol=RANK_TOLERANCE * np.linalg.norm(some))) - 1


def design_of(weights: Any, clusters: Any, replicates: Any, scale: float) -> Design:
    """Return the design that a caller's arrays describe. The clusters may have any labels."""
    units = None if clusters is None else np.unique(clusters, return_inverse=True)[1]
    ratios = None if replicates is None else np.asarray(replicates, float)
    return Design(np.asarray(weights, float), units, ratios, scale)


def unit_totals(values: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Sum (rows, columns) values within each unit."""
    return np.column_stack([np.bincount(units, column) for column in values.T])


def effective_count(weights: np.ndarray) -> float:
    """Return Kish's number of equally weighted rows that would give as precise a mean."""
    return weights.sum() ** 2 / (weights**2).sum()
