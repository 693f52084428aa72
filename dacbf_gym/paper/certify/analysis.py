"""The question that a certificate answers, and the constants and verdict that follow from it."""

import math
from dataclasses import dataclass, field

import numpy as np

from dacbf_gym.adaptation.choosing import warn_if_unfitted
from dacbf_gym.adaptation.predictor import Domain, Predictor, load_predictor
from dacbf_gym.adaptation.selector import Selector, aggressiveness
from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import InputError, number, one_of, whole
from dacbf_gym.learning.oracle import Oracle
from dacbf_gym.learning.sweep import Sweep
from dacbf_gym.paper.certify import bounds, network, sampling
from dacbf_gym.paper.certify.domain import OperatingDomain
from dacbf_gym.paper.certify.findings import Requirement, Verdict

_FINE = 48  # cells per axis where bounds are closed-form, and so cheap
_SAMPLING_STREAM = 3  # keeps these draws apart from the training data's


@dataclass(frozen=True)
class Question:
    """What is to be certified: one obstacle, and the network itself rather than its table.

    Attributes:
        robot, dt: None takes the predictor's.
        at_input: where ψ is taken: "zero", as in Φ, or "best", which makes it the margin μ.
        cells: per axis, of the covering on which true rollouts are run.
        samples: states for the conformal bound, and as many again to check it.
        coverage, confidence: of the statistical bounds.
    """

    domain: OperatingDomain = field(default_factory=OperatingDomain)
    selector: Selector = field(default_factory=lambda: Selector.named("soft-max"))
    robot: Robot | None = None
    dt: float | None = None
    at_input: str = "zero"
    cells: int = 12
    samples: int = 1000
    coverage: float = 0.99
    confidence: float = 0.95
    seed: int = 0

    def __post_init__(self) -> None:
        one_of("input", self.at_input, ("zero", "best"))
        whole("cells", self.cells, 2, 100)
        whole("samples", self.samples, 1)
        for name in ("coverage", "confidence"):
            number(name, getattr(self, name), 0.5, 0.999999)
        if self.samples < (
            needed := math.ceil(math.log(1 - self.confidence) / math.log(self.coverage))
        ):
            raise InputError(f"this coverage and confidence need at least {needed} samples")


def lemma_gaps(selector: Selector, fitted: Domain | None = None) -> list[str]:
    """What keeps Lemma 1, which is about a plain soft-max of Φ, from covering the selector.

    `fitted` is the predictor's domain; by default, the shipped one's.
    """
    shared = selector.shares_gains(fitted or load_predictor().domain)
    features = {
        "the hard rule": selector.rule != "smooth",
        "gains per obstacle from a schedule": not shared,
        "the JRD and CVaR cuts": selector.cuts,
        "the gate": selector.gate,
        "a weight on T_d": shared and selector.delay_weight > 0.0,
        "harmonic averaging": selector.average != "arithmetic",
        "smoothing over time": shared and max(selector.rise_time, selector.fall_time) > 0.0,
    }
    return [name for name, present in features.items() if present]


def _labels_of(predictor: Predictor) -> str:
    """The sweep whose rollouts are the true Φ. Rows from elsewhere are taken for the paper's."""
    recorded = predictor.record.get("data", {}).get("scene")
    return recorded or ("default" if predictor.domain.schedule else "paper")


class Analysis:
    """The constants and measurements behind a certificate. Each is computed once, here.

    Its `predictor` is bound to the question's robot and Δt, as a filter's would be.
    """

    def __init__(self, predictor: Predictor, question: Question) -> None:
        self.question = question
        self.robot = question.robot or predictor.domain.robot
        self.dt = predictor.domain.dt if question.dt is None else question.dt
        self.sweep = Sweep(_labels_of(predictor), self.robot, self.dt)
        self.predictor = predictor = predictor.for_robot(self.robot, self.dt)
        domain, selector = question.domain, question.selector
        domain.check(self.robot, predictor.domain)
        warn_if_unfitted(predictor, self.robot, self.dt)
        self.gaps = lemma_gaps(selector, predictor.domain)
        self.candidates = selector.candidates(predictor.domain)
        gains = float(self.candidates.min()), float(self.candidates.max())
        self.barrier = bounds.BarrierBounds(self.robot, self.dt, domain.contact(self.robot), *gains)
        self.probe = sampling.Probe(self.candidates, self.barrier.contact)
        self.best = question.at_input == "best"

        self.fine = domain.cells(_FINE)
        self.l_m = bounds.selector_lipschitz(selector.kappa, *gains)
        self.l_psi = float(self.barrier.gain_lipschitz(*self.fine).max())
        self.v_psi = self.barrier.psi_rate(domain.gap[1], domain.speed[1])
        self.middle_gains = self.gains_for(np.full(len(self.candidates), 0.5))

        self.cells = domain.cells(question.cells)
        self.states = (self.cells[0] + self.cells[1]) / 2.0
        self.spacing = (self.cells[1] - self.cells[0])[0, 0, 0]
        self.radius = float(np.linalg.norm(self.spacing)) / 2.0
        oracle = Oracle(self.sweep)
        self.truth = self.probe.loss(oracle, self.states)
        self.oracle_gains = self.gains_for(self.truth)
        self.oracle_psi = self.barrier.psi(self.states, self.states, self.oracle_gains, self.best)
        self.l_true = sampling.grid_slope(self.truth, self.spacing)
        self.l_network = network.lipschitz_bound(predictor, domain, self.barrier.contact, gains[1])
        rng = np.random.default_rng([question.seed, _SAMPLING_STREAM])
        self.fresh = domain.sample(rng, 2 * question.samples)
        self.fresh_truth = self.probe.loss(oracle, self.fresh)

    def gains_for(self, loss: Array) -> Array:
        selector = self.question.selector
        preference = aggressiveness(self.candidates) / selector.temperature
        return bounds.soft_max_gains(self.candidates, preference, selector.kappa, loss)

    def proved_margin(self, best_input: bool) -> float:
        """A lower bound on the oracle's ψ that needs no rollouts: true Φ lies in [0, 1], so the
        oracle's gains are in Γ and within L_M / 2 of those chosen for Φ = 1/2."""
        anywhere = self.barrier.psi_for_any_gains(*self.fine, best_input)
        slack = self.barrier.gain_lipschitz(*self.fine) * self.l_m / 2.0
        return float(
            np.maximum(
                anywhere, self.barrier.psi(*self.fine, self.middle_gains, best_input) - slack
            ).min()
        )

    def _predicted(self, predictor: Predictor, states: Array) -> Array:
        return self.probe.loss(predictor.for_robot(self.robot, self.dt), states)

    def state_errors(self, predictor: Predictor) -> Array:
        """At each cell's centre, the largest |Φ̂ − Φ| over the candidates."""
        return np.abs(self._predicted(predictor, self.states) - self.truth).max(axis=-1)

    def conformal(self, predictor: Predictor) -> tuple[float, float]:
        """The split-conformal ε, and the share of fresh states that it covers."""
        errors = np.abs(self._predicted(predictor, self.fresh) - self.fresh_truth).max(axis=-1)
        calibration, check = np.split(errors, 2)
        epsilon = sampling.conformal_bound(
            calibration, self.question.coverage, self.question.confidence
        )
        return epsilon, float((check <= epsilon).mean())

    def budget(self, margin: float) -> float:
        """ε* = δ_min / (L_ψ L_M)."""
        return margin / (self.l_psi * self.l_m) if self.l_m else math.copysign(math.inf, margin)

    def verdict(self, status: str, epsilon: float) -> Verdict:
        if self.gaps:
            cause = f"a plain soft-max, but it has {', '.join(self.gaps)}"
            return Verdict(
                status,
                epsilon,
                (Requirement("Lemma 1 covers the selector", cause, None, None, False, None),),
            )
        margin, loss = self.proved_margin(self.best), self.l_psi * self.l_m * epsilon
        larger = max(self.barrier.least_gain, self.middle_gains.max() - self.l_m / 2.0)
        needed = float(self.barrier.admissible_gain(*self.fine).max())
        below = Requirement.below
        requirements = (
            below("the oracle has a margin", "0 < δ_min", 0.0, margin),
            below("the error is within budget", "L_ψ L_M ε < δ_min", loss, margin),
            below(
                "the period is short enough",
                "Δt < (δ_min − L_ψ L_M ε) / V_ψ",
                self.dt,
                (margin - loss) / self.v_psi,
            ),
            below("the QP stays feasible", "L_Ψ L_M ε < inf μ", loss, self.proved_margin(True)),
            below("the gains are admissible", "sup(−ḣ / h) < max(γ0, γ1)", needed, larger),
        )
        return Verdict(status, epsilon, requirements)
