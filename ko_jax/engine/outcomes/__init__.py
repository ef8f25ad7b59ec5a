"""The kinds of outcome, one to a file. Each owns the steps in which it differs from an observed number."""

from typing import Any

from ko_jax.engine.model.measurement import Evidence
from ko_jax.engine.model.problem import Ordered, Plausible
from ko_jax.engine.outcomes.measured import MeasuredOutcome
from ko_jax.engine.outcomes.observed import Outcome
from ko_jax.engine.outcomes.ordered import OrderedOutcome
from ko_jax.engine.outcomes.plausible import PlausibleOutcome

KINDS: dict[type, type[Outcome]] = {Evidence: MeasuredOutcome, Ordered: OrderedOutcome, Plausible: PlausibleOutcome}


def outcome_of(known: Any) -> Outcome:
    """Return the steps for what `data.outcome` holds."""
    return KINDS.get(type(known), Outcome)(known)
