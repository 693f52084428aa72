"""`Survivors`: the candidates that pass the cuts in each situation, and the smooth choice among them."""

from typing import Any

import numpy as np

from dacbf_gym.adaptation.predictor import Domain
from dacbf_gym.adaptation.selector import Selector
from dacbf_gym.arrays import Array

_NEGLIGIBLE = -60.0  # ln of a weight; smaller ones would underflow, which is slow


class Survivors:
    """All of a choice that does not depend on the schedule, so that many schedules can share it.

    Args:
        pairs: the candidates, shape (k, 2).
        channels: what the predictor says of each in m situations, shape (m, 4, k).
        number: the type to compute in.

    Attributes:
        fell_back: where no candidate survived, shape (m,). There the gentlest of the least risky
            is the only choice.
    """

    def __init__(
        self, selector: Selector, domain: Domain, pairs: Array, channels: Array, number: Any = float
    ) -> None:
        risk, _, cvar, jrd = channels.transpose(1, 2, 0)
        (max_jrd, max_cvar), logs = selector.thresholds(domain), np.log(pairs)
        survives = (jrd <= max_jrd) & (cvar <= max_cvar)
        self.fell_back = ~survives.any(axis=0)
        # Where every candidate is doomed their risks are alike: then prefer the gentlest.
        gentlest = (cvar + 0.05 * logs.sum(axis=1, keepdims=True)).argmin(axis=0)
        survives[gentlest[self.fell_back], self.fell_back] = True
        # J = −mean (ln γ − preferred)² = preferred · ln γ − mean ln² γ, less what all candidates share
        score = -(logs**2).mean(axis=1, keepdims=True) / selector.temperature
        score = score - selector.kappa * np.log1p(np.exp(risk.clip(0.0, 1.0)))
        self._score = np.where(survives, score, -np.inf).astype(number, order="C")
        self._pull = (logs / selector.temperature).astype(number)
        self._range = float(logs.min()) - 1.0, float(logs.max()) + 1.0
        self._power = -1 if selector.average == "harmonic" else 1
        self._averaged = (pairs.T**self._power).astype(number)

    def nearest(self, preferred: Any) -> Array:
        """The gains (m, 2): their average, favouring those near the preferred ln γ0 and ln γ1 (2, m)."""
        score = self._pull @ preferred.clip(*self._range) + self._score
        score -= score.max(axis=0)
        weights = np.exp(np.maximum(score, _NEGLIGIBLE, out=score), out=score)
        return (self._averaged @ weights / weights.sum(axis=0)).T ** self._power

    def boldest(self) -> Array:
        """The same, favouring the largest."""
        return self.nearest(np.full((2, 1), np.inf, self._pull.dtype))
