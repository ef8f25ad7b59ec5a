"""The masked likelihood ratio statistic of Spector and Fithian, by Gibbs sampling on the Gram matrix."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ko_jax.engine.knockoffs.statistics.gram import Gram
from ko_jax.engine.knockoffs.statistics.plan import Plan
from ko_jax.engine.model.normal import quantile
from ko_jax.engine.sampling.draws import open_uniform

SWEEPS, BURN_IN = 48, 12
WEAKEST_Z, STRONGEST_EFFECT = 2.0, 0.4  # The narrowest slab in standard errors, the widest in SDs of the response.
# The prior is a spike and these components, with learned weights: so it fits sparse and dense effects, and bends cost
# little where there are none. Each gives a slab, from 1 to 4 or 0 for none, to a group's terms and to its bends.
SLABS = 4
COMPONENTS = np.array([(1, 0), (2, 0), (3, 0), (4, 0), (0, 2), (2, 2), (4, 2), (4, 4)])
PRIOR_COUNTS = np.array([1.0] + [0.25] * 4 + [0.1, 0.05, 0.05, 0.05])


class _Visits(NamedTuple):
    """A sweep as steps over windows of one width, so that no shape depends on the groups.

    A group that fits in a window takes one step. A wider one passes over its windows to add up its odds, and again to
    draw its coefficients.
    """

    steps: Int[Array, ""]
    group: Int[Array, " steps"]
    start: Int[Array, " steps"]
    is_first: Bool[Array, " steps"]
    adds: Float[Array, "steps width"]  # 1 for the slots whose odds count at this step.
    draws: Float[Array, "steps width"]


class _State(NamedTuple):
    coefficients: Float[Array, "slots 2"]
    unexplained: Float[Array, "slots 2"]  # Each slot's moment with the response, less the other groups' effects.
    log_odds: Float[Array, "groups 2 components"]  # Against the spike.


def _visits(member: Bool[Array, "groups slots"], width: int) -> _Visits:
    # There is a row for each column, and a column fits in a window. So there are under two steps for each row.
    sizes, step = member.sum(1), np.arange(2 * len(member))
    windows = -(-sizes // width)
    lengths = jnp.maximum(2 * windows - 1, 0)
    ends, last_slots = jnp.cumsum(lengths), jnp.cumsum(sizes)
    group = jnp.minimum((ends <= step[:, None]).sum(1), len(member) - 1)
    place, own = step - (ends - lengths)[group], jnp.maximum(windows[group], 1)
    start = (last_slots - sizes)[group] + width * (place % own)
    inside = start[:, None] + np.arange(width) < last_slots[group, None]
    inside &= (step < ends[-1])[:, None]  # A step after the last does nothing.
    adds, draws = (1.0 * (inside & when[:, None]) for when in (place < own, place >= own - 1))
    return _Visits(ends[-1], group, start, (place == 0) & (step < ends[-1]), adds, draws)


def _log_sum(logs: list) -> Array:
    """Return logsumexp over a few arrays. A reduction along so short an axis is several times slower on a CPU."""
    top = reduce(jnp.maximum, logs)
    return top + jnp.log(sum(jnp.exp(each - top) for each in logs))


def mlr(key: PRNGKeyArray, gram: Gram, plan: Plan) -> Float[Array, " tested"]:
    """Return the log posterior odds that each original, not its knockoff, is the real predictor.

    At most one twin of a pair has an effect, and a group's terms and bends move as a block.
    """
    groups, width, components = len(gram.order), len(plan.window), len(COMPONENTS)
    of_slot = jnp.pad(plan.group, (0, width), constant_values=-1)  # So that every window is a slice of one width.
    member = of_slot == np.arange(groups)[:, None]
    visits, present = _visits(member, width), member.any(1)
    # A block is orthonormal, so its own moments drop out.
    cross = jnp.pad(gram.cross, ((0, width), (0, 0)) * 2) * (of_slot[:, None] != of_slot)[:, None, :, None]
    others, response = cross.reshape(2 * len(of_slot), -1), jnp.pad(gram.response, ((0, width), (0, 0)))

    weakest = WEAKEST_Z / jnp.sqrt(gram.rows)
    slab_sd = jnp.append(0, weakest * jnp.maximum(STRONGEST_EFFECT / weakest, 2) ** np.linspace(0, 1, SLABS))
    prior_sd = jnp.where(plan.is_bend[:, None], slab_sd[COMPONENTS[:, 1]], slab_sd[COMPONENTS[:, 0]])
    prior_information = jnp.pad(gram.rows * prior_sd**2 * plan.share[:, None], ((0, width), (0, 0)))

    def sweep(carry: tuple[_State, Array, Array], key: PRNGKeyArray) -> tuple[tuple[_State, Array, Array], Array]:
        state, variance, mixture = carry
        uniforms = open_uniform(key, (groups * (2 * components + 1) + len(of_slot),))
        gumbel = -jnp.log(-jnp.log(uniforms[len(of_slot) :])).reshape(-1, groups)
        gumbel = (gumbel[1:] - gumbel[0]).T  # Against the spike's.
        shrink = prior_information / (prior_information + variance)  # (slots, components)
        noise = jnp.sqrt(shrink * variance / gram.rows) * quantile(uniforms[: len(of_slot), None])
        base = jnp.log(mixture[1:] / (2 * mixture[0])) - member @ jnp.log(1 + prior_information / variance) / 2
        gain = gram.rows / (2 * variance)

        @jax.jit  # So that it is traced once for both loops.
        def visit(step: Array, state: _State) -> _State:
            group, start = visits.group[step], visits.start[step]
            old, left, own_shrink, own_noise = (
                lax.dynamic_slice_in_dim(each, start, width, allow_negative_indices=False)
                for each in (*state[:2], shrink, noise)
            )
            squares = gain * visits.adds[step][:, None] * left**2
            log_odds = jnp.where(visits.is_first[step], base[group], state.log_odds[group])
            log_odds += sum(squares[k, :, None] * own_shrink[k] for k in range(width))
            # Huge odds can tie in float32, so choose by position and not by value.
            scores = log_odds.ravel() + gumbel[group]
            best = jnp.argmax(scores)
            twin, component = jnp.divmod(best, components)
            new = own_shrink[:, component, None] * left + own_noise[:, component, None]
            new *= (twin == np.arange(2)) & (scores[best] > 0)
            change = visits.draws[step][:, None] * (new - old)
            moved = change.ravel() @ lax.dynamic_slice_in_dim(others, 2 * start, 2 * width)
            return _State(
                lax.dynamic_update_slice_in_dim(state.coefficients, old + change, start, 0),
                state.unexplained - moved.reshape(-1, 2),
                lax.dynamic_update_index_in_dim(state.log_odds, log_odds, group, 0),
            )

        # An accelerator would ask the host after each step whether to go on, unless the loop's length is fixed.
        state = lax.platform_dependent(
            state,
            cpu=partial(lax.fori_loop, 0, visits.steps, visit),
            default=partial(lax.fori_loop, 0, len(visits.group), visit),
        )
        # Without an effect, either twin is as likely to be the real one.
        log_real = _log_sum([*jnp.moveaxis(state.log_odds, 2, 0), np.log(0.5)])
        total = _log_sum([*log_real.T])
        active = present @ jnp.exp(state.log_odds.reshape(groups, -1) - total[:, None])
        counts = jnp.append(present @ jnp.exp(-total), active.reshape(2, components).sum(0))
        counts += jnp.asarray(PRIOR_COUNTS, counts.dtype)
        # With orthonormal blocks, a coefficient's own moment is 1.
        variance = 1 + jnp.vdot(state.coefficients, state.coefficients - state.unexplained - response)
        return (state, jnp.maximum(variance, 1e-3), counts / counts.sum()), log_real - total[:, None]

    state = _State(jnp.zeros_like(response), response, jnp.zeros((groups, 2, components), response.dtype))
    start = state, jnp.ones((), response.dtype), jnp.asarray(PRIOR_COUNTS / PRIOR_COUNTS.sum(), response.dtype)
    _, log_real = lax.scan(sweep, start, jax.random.split(key, SWEEPS))
    first_twin, second_twin = jax.nn.logsumexp(log_real[BURN_IN:], axis=0).T
    return (gram.order * (first_twin - second_twin))[plan.tested]
