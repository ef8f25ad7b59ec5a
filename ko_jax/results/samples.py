"""What the samples behind several results have in common: their schools, and their scale."""

from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

from ko_jax.record import FitRecord


def on_common_level(tables: Sequence[pd.DataFrame]) -> list[pd.DataFrame]:
    """Sum tables by cluster to the outermost level that any of them has, so that a class meets its school."""
    depth = min(table.index[0].count("/") for table in tables) + 1
    return [table.groupby(lambda name: "/".join(name.split("/")[:depth])).sum() for table in tables]


def shared_clusters(first: FitRecord, second: FitRecord) -> int:
    """Count the error clusters that are in both samples. Without `cluster`, none is known to be."""
    if first.clusters is None or second.clusters is None:
        return 0
    ours, theirs = on_common_level([first.clusters, second.clusters])
    return len(ours.index.intersection(theirs.index))


def calibrated_apart(records: Iterable[FitRecord]) -> list[str]:
    """Return the traits whose items were estimated in each sample: "outcome", or the names of scales."""
    records = list(records)
    scales = {record.facts.common_scale for record in records}
    if len(scales) == 1 and scales.pop():
        return []
    estimated = (
        record.items["trait"][record.items["estimated"].astype(bool)] for record in records if len(record.items)
    )
    return list(dict.fromkeys(trait for traits in estimated for trait in traits))


def weak_links(first: FitRecord, second: FitRecord) -> Iterator[str]:
    """Describe each calibrated trait for which under half of either sample's items are in both."""
    ours, theirs = (each.items["trait"][each.items["estimated"].astype(bool)] for each in (first, second))
    for trait in ours[ours.isin(theirs)].unique():
        own, other = (traits.index[traits == trait] for traits in (ours, theirs))
        if 2 * (shared := len(own.intersection(other))) < max(len(own), len(other)):
            name = "the outcome" if trait == "outcome" else repr(trait)
            yield f"{shared} of their {len(own)} and {len(other)} items of {name}"
