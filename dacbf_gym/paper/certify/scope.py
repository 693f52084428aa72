"""What a verdict promises, in words, and what would be true without it."""

from dataclasses import dataclass

from dacbf_gym.control.robot import Robot
from dacbf_gym.paper.certify.analysis import Analysis
from dacbf_gym.paper.certify.domain import OperatingDomain
from dacbf_gym.paper.certify.findings import PROVED, Verdict


@dataclass(frozen=True)
class Scope:
    """Sentences for the reader of a verdict.

    Attributes:
        promised: what "certified" says. None of it follows if the verdict is "not certified".
        not_promised: what it never says.
        by_construction: why the domain is free of collisions whatever the predictor does, if it is.
    """

    promised: tuple[str, ...]
    not_promised: tuple[str, ...]
    by_construction: tuple[str, ...]


def step_length(domain: OperatingDomain, dt: float) -> float:
    """The farthest that one period carries the robot from a state of the domain, m.

    Under explicit Euler, the input changes only the next period's motion.
    """
    return domain.speed[1] * dt


def stopping_distance(domain: OperatingDomain, robot: Robot, dt: float) -> float:
    """An upper bound on the length of straight, full braking from a state of the domain, m."""
    return domain.speed[1] ** 2 / (2.0 * robot.a_max) + step_length(domain, dt)


def _by_construction(a: Analysis) -> tuple[str, ...]:
    domain, reasons = a.question.domain, []
    gap = domain.gap[0]
    if (step := step_length(domain, a.dt)) < gap:
        reasons.append(
            f"The least gap is {gap:.3g} m and a step covers at most {step:.3g} m, so under any "
            "controller the robot leaves the domain before it can touch the obstacle."
        )
    if (stop := stopping_distance(domain, a.robot, a.dt)) < gap:
        reasons.append(
            f"The robot can always stop: braking takes at most {stop:.3g} m of those {gap:.3g} m."
        )
    elif reasons:
        reasons.append(
            f"That does not make its states safe: braking takes up to {stop:.3g} m, so the robot "
            "may leave the domain and then collide."
        )
    return tuple(reasons)


def scope_of(a: Analysis, verdict: Verdict) -> Scope:
    """Of the verdict that the user asked to decide."""
    question = a.question
    promised = [
        "At each state of the domain the chosen gains are admissible, the QP is feasible, and "
        f"{'the best input' if a.best else 'coasting'} keeps ψ ≥ 0 until the next sample.",
        "That is for one static disc, the exact model, and the soft-max selector with "
        "tabulate=False.",
    ]
    not_promised = [
        "Anything once the robot leaves the domain, as it may at the next step. So it is no "
        "promise that an episode is free of collisions; only the shield gives one.",
        "Anything about the default selector, several obstacles, noise, delay or arriving.",
    ]
    if verdict.status == PROVED:
        not_promised.append(
            "That the predictor is any good. The proved ε is 1, the whole range of Φ, so an "
            "untrained predictor gets the same verdict."
        )
    else:
        promised.append(
            f"With {100 * question.confidence:g}% confidence, it holds at "
            f"{100 * question.coverage:g}% of states drawn uniformly from the domain."
        )
        not_promised.append("Anything at the other states, which a trajectory may well visit.")
    return Scope(tuple(promised), tuple(not_promised), _by_construction(a))
