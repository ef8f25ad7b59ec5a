"""What a result keeps of its coefficients' errors, so that it can be compared with another without the students."""

import hashlib
import json
from collections.abc import Iterator

import numpy as np
import pandas as pd

from ko_jax import engine
from ko_jax.analysis.arrays import TermMap
from ko_jax.data.column import crossed
from ko_jax.data.dataset import Dataset


def _levels_compared(dataset: Dataset) -> Iterator[tuple[str, str]]:
    """Yield each reported term's level, and the one against which it counts."""
    for predictor in dataset.predictors:
        if predictor.type in ("continuous", "scale"):
            yield "", ""
        else:
            levels, steps = predictor.levels, predictor.type == "ordinal"
            yield from ((level, levels[k if steps else 0]) for k, level in enumerate(levels[1:]))


def _digest(ids: list[str]) -> str:
    # A file whose ids have a gap elsewhere holds 7 as 7.0.
    spelled = [each.removesuffix(".0") for each in ids]
    return hashlib.sha256(json.dumps(spelled).encode()).hexdigest()[:16]


def _clusters(dataset: Dataset) -> pd.DataFrame | None:
    """Return the error clusters in the order of their codes, each named by its ids down to its own level."""
    ids, codes = dataset.cluster_ids, dataset.cluster if dataset.error_cluster is None else dataset.error_cluster
    if ids is None or codes is None:
        return None
    _, first, students = np.unique(codes, return_index=True, return_counts=True)
    levels = [pd.factorize(level)[0] for level in ids[first].T]
    depths = range(1, len(levels) + 1)
    depth = next((depth for depth in depths if crossed(*levels[:depth]).max() + 1 == first.size), len(levels))
    names = ["/".join(_digest(own[:end]) for end in depths[:depth]) for own in ids[first].tolist()]
    return pd.DataFrame({"students": students}, pd.Index(names, name="cluster"))


def error_tables(
    dataset: Dataset, estimates: engine.Estimates, terms: TermMap, degrees: np.ndarray
) -> dict[str, pd.DataFrame | None]:
    """Return the optional tables of a `FitRecord`, by name."""
    straight, weights, names = estimates.straight, terms.to_estimate, list(terms.names)
    compared = pd.DataFrame(_levels_compared(dataset), terms.names, ["level", "against"])
    clusters, influence, deviations = _clusters(dataset), None, None
    if straight.influence is not None and dataset.replicate_weights is not None:
        influence = pd.DataFrame(
            straight.influence @ weights.T, pd.Index(dataset.replicate_names, name="replicate"), names
        )
    elif straight.influence is not None and clusters is not None:
        influence = pd.DataFrame(straight.influence @ weights.T, clusters.index, names).sort_index()
    if len(straight.deviations) > 1:
        deviations = pd.DataFrame(straight.deviations @ weights.T, list(dataset.outcome_names), names)
    return {
        "covariance": pd.DataFrame(weights @ straight.covariance @ weights.T, terms.names, names),
        "terms": compared.assign(degrees=degrees),
        "clusters": None if clusters is None else clusters.sort_index(),  # The file's order would give the ids away.
        "influence": influence,
        "deviations": deviations,
    }
