"""The masked likelihood ratio statistic of Spector and Fithian, by Gibbs sampling on the Gram matrix."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from ko_jax.knockoffs.gram import Gram, membership
from ko_jax.model.problem import Groups
from ko_jax.sampling.draws import open_uniform

SWEEPS, BURN_IN = 200, 40
SLABS = 4  # The prior is a spike and this many normals, with learned weights: it fits sparse and dense effects.
WEAKEST_Z, STRONGEST_EFFECT = 2.0, 0.4  # The narrowest slab in standard errors, the widest in SDs of the response.
PRIOR_COUNTS = np.array([1.0] + [1 / SLABS] * SLABS)


def mlr(key: PRNGKeyArray, gram: Gram, groups: Groups) -> Float[Array, " groups"]:
    """Return the log posterior odds that each original, not its knockoff, is the real predictor.

    At most one twin of a pair has an effect, and a group's terms move as a block.
    """
    (count, width), terms = groups.shares.shape, len(gram.response)
    first = jnp.argmax(membership(groups), axis=1)
    present = groups.shares > 0
    # Pad, so that every group's block is a slice of one width. A block is orthonormal, so its own moments drop out.
    apart = (groups.of_term[:, None] != groups.of_term)[:, None, :, None]
    others = jnp.pad(gram.cross * apart, ((0, width - 1), (0, 0), (0, width - 1), (0, 0))).reshape(
        terms + width - 1, 2, -1
    )
    response = jnp.pad(gram.response, ((0, width - 1), (0, 0)))
    weakest = WEAKEST_Z / jnp.sqrt(gram.rows)
    slab_sd = weakest * jnp.maximum(STRONGEST_EFFECT / weakest, 2) ** np.linspace(0, 1, SLABS)
    prior_information = gram.rows * slab_sd[:, None] ** 2 * groups.shares[:, None, :]  # (groups, slabs, width)

    def sweep(state: tuple[Array, Array, Array], key: PRNGKeyArray) -> tuple[tuple[Array, Array, Array], Array]:
        coefficients, variance, mixture = state
        uniforms = open_uniform(key, (count, 2 * SLABS + 1 + width))
        gumbel = -jnp.log(-jnp.log(uniforms[:, : 2 * SLABS + 1]))
        shrink = prior_information / (prior_information + variance)
        gain = shrink * gram.rows / (2 * variance)
        base = jnp.log(mixture[1:] / (2 * mixture[0])) - jnp.log1p(prior_information / variance).sum(-1) / 2
        noise = jnp.sqrt(shrink * variance / gram.rows) * jax.scipy.special.ndtri(uniforms[:, None, -width:])

        def visit(coefficients: Array, group: tuple[Array, ...]) -> tuple[Array, Array]:
            start, present, shrink, gain, base, noise, gumbel = group
            rows, own, old = (lax.dynamic_slice_in_dim(x, start, width) for x in (others, response, coefficients))
            partial = own - (rows * coefficients.ravel()).sum(-1)  # (width, twins)
            log_odds = base[:, None] + (gain[..., None] * partial**2).sum(1)  # (slabs, twins), against the spike
            scores = log_odds + gumbel[1:].reshape(SLABS, 2)
            chosen = scores >= jnp.maximum(scores.max(), gumbel[0])
            new = (chosen[:, None] * (shrink[..., None] * partial + noise[..., None])).sum(0)
            return lax.dynamic_update_slice_in_dim(
                coefficients, jnp.where(present[:, None], new, old), start, 0
            ), log_odds

        coefficients, log_odds = lax.scan(visit, coefficients, (first, present, shrink, gain, base, noise, gumbel))
        total = jnp.logaddexp(0, jax.nn.logsumexp(log_odds, axis=(1, 2)))
        active = jnp.exp(log_odds - total[:, None, None])
        counts = jnp.concatenate([jnp.exp(-total).sum(keepdims=True), active.sum((0, 2))])
        counts += jnp.asarray(PRIOR_COUNTS, counts.dtype)
        # With orthonormal blocks, a coefficient's own moment is 1.
        fitted = (others * coefficients.ravel()).sum(-1) + coefficients
        variance = jnp.maximum(1 + (coefficients * (fitted - 2 * response)).sum(), 1e-3)
        # Without an effect, either twin is as likely to be the real one.
        log_real = jnp.logaddexp(jax.nn.logsumexp(log_odds, axis=1), np.log(0.5)) - total[:, None]
        return (coefficients, variance, counts / counts.sum()), log_real

    start = jnp.zeros_like(response), jnp.ones((), response.dtype), jnp.asarray(PRIOR_COUNTS / 2, response.dtype)
    _, log_real = lax.scan(sweep, start, jax.random.split(key, SWEEPS))
    first_twin, second_twin = jax.nn.logsumexp(log_real[BURN_IN:], axis=0).T
    return gram.order * (first_twin - second_twin)
