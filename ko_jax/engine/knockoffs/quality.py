"""How far the knockoffs are from exchangeable with their originals."""

from jaxtyping import Array, Float

from ko_jax.engine.knockoffs.statistics.protocol import Context, Pair
from ko_jax.engine.model.grouping import centre


def moment_gaps(pair: Pair, context: Context) -> Float[Array, "terms terms"]:
    """Return how each term's second moments change when it trades places with its knockoff: 0 if exchangeable.

    Entry (j, k) is the mean of (X_j − X̃_j)(X_k + X̃_k) / 2 where both were seen, shrunk if that is seldom.
    """
    seen = pair.seen.T
    weights = context.weights * seen
    midpoint = seen * centre((pair.original + pair.knockoff).T / 2, weights, context.grouping)
    overlap = weights @ seen.T.astype(weights.dtype)
    return ((pair.original - pair.knockoff).T * weights) @ midpoint.T / (overlap + 100)
