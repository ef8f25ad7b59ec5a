"""Predictors that are one another recoded."""

from collections.abc import Collection

import numpy as np

from ko_jax.data.column import Column, sample_rows
from ko_jax.data.dataset import Predictor
from ko_jax.data.ledger import Ledger
from ko_jax.data.screening.correlations import correlations, is_monotone


def leave_out_duplicates(
    predictors: list[Predictor], columns: dict[str, Column], named: Collection[str], ledger: Ledger
) -> None:
    """Of columns that are one another recoded, keep a control, else a group's member, else the fullest."""
    order = sorted(
        predictors,
        key=lambda p: (p.group is not None, p.group == p.name, p.name not in named, -columns[p.name].observed),
    )
    if len(order) < 2:
        return
    ranked = [columns[predictor.name] for predictor in order]
    rows = sample_rows(len(ranked[0].codes))
    codes = np.array([column.codes[rows] for column in ranked])
    ranks = np.where(codes < 0, np.nan, codes)
    sizes = np.array([column.size for column in ranked])
    nominal = np.array([p.type == "nominal" or not c.numeric for p, c in zip(order, ranked, strict=True)])
    # Unordered levels may be recoded in any order, which no correlation shows.
    unordered = (nominal[:, None] | nominal) & (sizes[:, None] == sizes) & (sizes > 2)
    suspects = (np.abs(correlations(ranks, ranks)) > 0.99) | unordered
    for later, earlier in zip(*np.nonzero(np.tril(suspects, -1)), strict=True):
        copy, original = order[later], order[earlier]
        # A user who puts x and its square in one group, or among the controls, wants both.
        wanted = copy.group == original.group and copy.type == original.type == "continuous"
        if wanted or {copy.name, original.name} & ledger.left_out:
            continue
        pair, any_order = (ranked[later], ranked[earlier]), unordered[later, earlier]
        if not _is_recoding(*pair, any_order):
            continue
        if any_order or "continuous" not in (copy.type, original.type) or _is_linear(*pair):
            ledger.leave_out("as duplicates", copy.name, f"of {original.name!r}")
        else:
            what = "Kept, though each rises and falls with another predictor, as a square or a logarithm does"
            cure = "Apart, neither can be found: put the two in `groups`."
            ledger.warn(what, copy.name, repr(original.name), cure, "overlap")


def _is_recoding(copy: Column, original: Column, any_order: bool) -> bool:
    for rows in (slice(200), slice(None)):  # The first rows settle most pairs.
        a, b = copy.codes[rows].astype(np.int64), original.codes[rows]
        pairs = np.unique((a * original.size + b)[(a >= 0) & (b >= 0)])
        a, b = np.divmod(pairs, original.size)
        if not len(pairs) == len(np.unique(a)) == len(np.unique(b)):
            return False
    return (any_order or is_monotone(b)) and (copy.seen & original.seen).sum() >= 0.9 * copy.observed


def _is_linear(copy: Column, original: Column) -> bool:
    both = copy.seen & original.seen
    x, y = (column.values(both) - column.values(both).min() for column in (copy, original))
    x, y = x / (x.max() or 1), y / (y.max() or 1)
    return min(np.abs(x - y).max(), np.abs(x + y - 1).max()) < 3e-4
