"""`Selector`: the settings by which an adaptive filter turns predictions into gains."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.adaptation.predictor import Domain
from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, number, one_of, positive, whole

_GRID_SIZE = 8
_SHARED_ONLY = ("rule", "delay_weight", "fallback", "rise_time", "fall_time", "obstacles")


@dataclass(frozen=True)
class Selector:
    """How gains are chosen. `Selector.named` gives the presets.

    A candidate survives if it passes the JRD and CVaR cuts. If none does, the one of least CVaR is
    taken. By default each obstacle gets its own average of the survivors, with weights

        exp(J(γ) / temperature − kappa · softplus(Φ)),

    where J is minus the squared distance in ln γ from the predictor's schedule. The gate then
    raises γ1 where it must.

    With shared gains, a candidate must pass the cuts and the gate at every judged obstacle. J is
    the log of the gains' harmonic mean, and the smooth rule also subtracts delay_weight · T_d. The
    hard rule takes the survivor of least T_d, and of those the one of largest J.

    Attributes:
        rule: "smooth" or "hard".
        gains: the values whose pairs are the candidates, 1/s. None: 8 across the predictor's range.
        temperature, kappa, delay_weight: see above.
        average: "harmonic" averages 1/γ, which keeps the survivors' braking distance;
            "arithmetic" is the paper's.
        gate: admit only gains with ḣ + max(γ) h ≥ 0 at every near obstacle.
        cuts: apply the JRD and CVaR cuts.
        max_jrd, max_cvar: their thresholds. None: the predictor's own.
        fallback: "least-risk", or "step-down" for the previous gains less 5%.
        rise_time, fall_time: time constants, s, with which shared gains follow the choice.
        obstacles: how many obstacles ahead are judged for shared gains, the most urgent first.
        per_obstacle: False shares one pair among all obstacles. So does a change to any setting
            that only shared gains have (rule, delay_weight, fallback, rise_time, fall_time and
            obstacles), with a warning; and a predictor without a schedule, such as any of format version 1.
    """

    rule: str = "smooth"
    gains: tuple[float, ...] | None = None
    temperature: float = 0.07
    kappa: float = 0.5
    delay_weight: float = 9.0
    average: str = "harmonic"
    gate: bool = True
    cuts: bool = True
    max_jrd: float | None = None
    max_cvar: float | None = None
    fallback: str = "least-risk"
    rise_time: float = 0.6
    fall_time: float = 0.1
    obstacles: int = 4
    per_obstacle: bool = True

    def __post_init__(self) -> None:
        one_of("selector rule", self.rule, ("smooth", "hard"))
        one_of("average", self.average, ("harmonic", "arithmetic"))
        one_of("fallback", self.fallback, ("least-risk", "step-down"))
        positive("temperature", self.temperature)
        object.__setattr__(self, "obstacles", whole("obstacles", self.obstacles, 1, 1000))
        for name in ("kappa", "delay_weight", "rise_time", "fall_time"):
            number(name, getattr(self, name), 0.0)
        for name in ("max_jrd", "max_cvar"):
            if getattr(self, name) is not None:
                number(name, getattr(self, name))
        if self.gains is not None:
            object.__setattr__(
                self, "gains", tuple(sorted({positive("gains", g) for g in self.gains}))
            )
            if not self.gains:
                raise InputError("gains must not be empty")

    @classmethod
    def named(cls, name: str) -> "Selector":
        """A preset.

        "smooth" is the default; the others share their gains. "hard" is Kim et al.'s rule behind our
        gate. "paper" is the printed soft-max after the cuts, on one obstacle and with no gate.
        "soft-max" drops the cuts too, and is the only one that the paper's Lemma 1 covers.
        """
        one_of("selector", name, ("smooth", "hard", "paper", "soft-max"))
        if name == "smooth":
            return cls()
        if name == "hard":
            return cls("hard", fallback="step-down", rise_time=0.0, fall_time=0.0)
        return cls(
            temperature=1.0,
            delay_weight=0.0,
            average="arithmetic",
            gate=False,
            cuts=name == "paper",
            fallback="step-down",
            rise_time=0.0,
            fall_time=0.0,
            obstacles=1,
        )

    def shares_gains(self, domain: Domain) -> bool:
        """Whether all obstacles get one pair, with a predictor of this domain."""
        changed = any(getattr(self, name) != getattr(Selector, name) for name in _SHARED_ONLY)
        return changed or not self.per_obstacle or domain.schedule is None

    def unasked_sharing(self) -> str:
        """The settings, if any, that make gains shared although neither a preset nor a rule says so."""
        asked = (
            not self.per_obstacle
            or self.rule == "hard"
            or self in map(self.named, ("paper", "soft-max"))
        )
        changed = (name for name in _SHARED_ONLY if getattr(self, name) != getattr(Selector, name))
        return "" if asked else " and ".join(changed)

    def candidates(self, domain: Domain) -> Array:
        """Shape (k, 2), with γ0 ≤ γ1: ψ is symmetric in the two."""
        grid = np.array(self.gains or np.unique(np.geomspace(*domain.gamma, _GRID_SIZE)))
        return grid[np.column_stack(np.triu_indices(len(grid)))]

    def thresholds(self, domain: Domain) -> tuple[float, float]:
        """The largest JRD and CVaR that pass."""
        if not self.cuts:
            return math.inf, math.inf
        return (
            domain.max_jrd if self.max_jrd is None else self.max_jrd,
            domain.max_cvar if self.max_cvar is None else self.max_cvar,
        )


def aggressiveness(candidates: Array) -> Array:
    """J(γ) for shared gains: the log of the harmonic mean of each pair."""
    return np.log(2.0 / (1.0 / candidates).sum(axis=1))


@dataclass(frozen=True)
class Assessment:
    """What the predictor said of each candidate, at the worst of the judged obstacles.

    With gains per obstacle, that is the most urgent one alone.

    Attributes:
        candidates: shape (k, 2), 1/s. The other fields have shape (k,).
        safety_loss, cvar, jrd: the largest over the obstacles.
        deadlock_time: the sum over the obstacles, s.
        admissible, passes_jrd, passes_cvar: the gate and the two cuts.
    """

    candidates: Array
    safety_loss: Array
    deadlock_time: Array
    cvar: Array
    jrd: Array
    admissible: NDArray[np.bool_]
    passes_jrd: NDArray[np.bool_]
    passes_cvar: NDArray[np.bool_]

    @classmethod
    def of(
        cls, pairs: Array, channels: Array, needed: float, selector: Selector, domain: Domain
    ) -> "Assessment":
        """From each pair's `Channels`, shape (k, 4), and the least admissible gain."""
        (risk, delay, cvar, jrd), (max_jrd, max_cvar) = channels.T, selector.thresholds(domain)
        admissible = pairs[:, 1] >= min(needed, pairs[-1, 1])
        return cls(
            pairs.copy(), risk, delay, cvar, jrd, admissible, jrd <= max_jrd, cvar <= max_cvar
        )

    @property
    def survivors(self) -> NDArray[np.bool_]:
        return self.admissible & self.passes_jrd & self.passes_cvar


SelectorLike = str | Selector | Callable[[Assessment], tuple[float, float]]
