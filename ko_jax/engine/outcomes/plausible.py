"""Plausible values. Their mean has the regression of each of them, with less noise, and so is what is fitted."""

from ko_jax.engine.model.problem import Plausible
from ko_jax.engine.outcomes.observed import ByStudent, Outcome


class PlausibleOutcome(Outcome):
    known: Plausible

    def start(self) -> ByStudent:
        return self.known.mean

    def shown(self) -> ByStudent:
        return self.known.fair
