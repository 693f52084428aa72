"""An analysis as a list of labelled findings."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from dacbf_gym.adaptation.predictor import Predictor
from dacbf_gym.control.barrier import LAMBDA2
from dacbf_gym.paper.certify import bounds
from dacbf_gym.paper.certify.analysis import Analysis, Question
from dacbf_gym.paper.certify.findings import ESTIMATED, PROVED, STATISTICAL, Finding, Verdict

_NEEDS_TRUTH = "ψ ≥ L_ψ(x) L_M ε(x); an oracle's figure, as ε(x) is the true error"


@dataclass
class Certificate:
    """The verdicts, and every number behind them.

    Attributes:
        proved: rests on inequalities alone. Its ε is 1, the range of Φ, as no smaller supremum can
            be proved; so it does not depend on the predictor.
        statistical: the same conditions with the conformal ε, which covers most states, not all.
        maps: per predictor and kind of bound, whether each cell's centre is in C(ε).
    """

    analysis: Analysis
    proved: Verdict
    statistical: Verdict
    findings: list[Finding]
    maps: dict[str, Any]
    leave_one_out: Any = None


def _in_section(section: str) -> Callable[..., Finding]:
    return lambda *args, **options: Finding(section, *args, **options)


def _proposition_1(a: Analysis, epsilon: float) -> Iterator[Finding]:
    found, question = (
        _in_section("Proposition 1 (Φ at one state, not the rollout's label)"),
        a.question,
    )
    d_min, d_max = bounds.denominator_range(*question.domain.gap)
    least = bounds.safety_loss_range(float(a.barrier.psi_upper(*a.fine).max()), d_min, d_max)[0]
    largest = bounds.safety_loss_range(
        float(a.barrier.psi_for_any_gains(*a.fine).min()), d_min, d_max
    )[1]
    yield found("D_min", d_min, PROVED, "least denominator of Φ")
    yield found("D_max", d_max, PROVED, "largest denominator of Φ")
    yield found("Φ_low", least, PROVED, "λ1 exp(−λ2 ψ_max) / D_max")
    yield found("Φ_high", largest, PROVED, "λ1 exp(−λ2 ψ_min) / D_min")
    error = bounds.psi_error_bound(epsilon, least - epsilon)
    meaning = "ln(1 + ε / min(Φ, Φ̂)) / λ2, with the conformal ε"
    useless = error >= math.log(largest / max(least, 1e-300)) / LAMBDA2
    yield found("ψ error", error, STATISTICAL, meaning, question.confidence, useless)


def _errors(a: Analysis, epsilon: float, covered: float) -> Iterator[Finding]:
    found, question = _in_section("Prediction error"), a.question
    sampled = float(a.state_errors(a.predictor).max())
    corrected = sampled + (a.l_network + a.l_true) * a.radius
    yield found("ε proved", 1.0, PROVED, "the range of Φ; holds for any predictor", vacuous=True)
    yield found("ε sampled", sampled, ESTIMATED, "largest error on the covering; not a supremum")
    yield found("L_nn", a.l_network, PROVED, "upper bound on the network's Lipschitz constant")
    yield found("L_true", a.l_true, ESTIMATED, "steepest slope of the true Φ on the covering")
    yield found(
        "ε covering",
        corrected,
        ESTIMATED,
        "ε sampled + (L_nn + L_true) r",
        vacuous=corrected >= 1.0,
    )
    meaning = f"bounds all candidates' errors at {question.coverage:.1%} of states"
    yield found("ε conformal", epsilon, STATISTICAL, meaning, question.confidence, epsilon >= 1.0)
    yield found("its coverage", covered, ESTIMATED, f"on {question.samples} fresh states")


def _theorem_1(a: Analysis, epsilon: float) -> Iterator[Finding]:
    found, confidence = _in_section("Lemma 1 and Assumption 2"), a.question.confidence
    yield found("L_M", a.l_m, PROVED, "κ · diam Γ")
    yield found("L_ψ", a.l_psi, PROVED, "sup ‖∇_γ ψ‖")
    yield found(
        "L_ψ as printed",
        float(a.barrier.printed_gain_lipschitz(*a.fine).max()),
        PROVED,
        "2|ḣ| + (2 γ_max + 1) h",
    )

    found = _in_section(f"Theorem 1 (ψ at {'the best input' if a.best else 'u = 0'})")
    margin, loss = a.proved_margin(a.best), a.l_psi * a.l_m * epsilon
    # The paper's correction covers the change of γ across a cell. ψ also changes with the state.
    covering = (
        float(a.barrier.psi(*a.cells, a.oracle_gains, a.best).min())
        - a.l_psi * a.l_m * a.l_true * a.radius
    )
    yield found(
        "δ_min sampled",
        float(a.oracle_psi.min()),
        ESTIMATED,
        "the oracle's least ψ on the covering",
    )
    yield found(
        "δ_min covering",
        covering,
        ESTIMATED,
        "over whole cells, less L_ψ L_M L_true r",
        vacuous=covering <= 0,
    )
    yield found(
        "δ_min", margin, PROVED, "lower bound, for any true Φ in [0, 1]", vacuous=margin <= 0
    )
    yield found(
        "ε*", a.budget(margin), PROVED, "error budget δ_min / (L_ψ L_M)", vacuous=margin <= 0
    )
    yield found("required margin", loss, STATISTICAL, "L_ψ L_M ε, with the conformal ε", confidence)
    yield found("V_ψ", a.v_psi, PROVED, "upper bound on |dψ/dt|")
    yield found(
        "largest Δt",
        (margin - loss) / a.v_psi,
        STATISTICAL,
        "(δ_min − L_ψ L_M ε) / V_ψ",
        confidence,
        margin <= loss,
    )

    found, mu = _in_section("Recursive feasibility"), a.proved_margin(True)
    sampled = float(a.barrier.psi(a.states, a.states, a.oracle_gains, True).min())
    yield found("μ sampled", sampled, ESTIMATED, "least over the covering of max_u Ψ")
    yield found("inf μ", mu, PROVED, "lower bound", vacuous=mu <= 0)
    yield found("L_Ψ", a.l_psi, PROVED, "equals L_ψ, since L_g h = 0")
    yield found(
        "feasibility slack", mu - loss, STATISTICAL, "inf μ − L_Ψ L_M ε", confidence, mu <= loss
    )


def certify(
    predictor: Predictor, question: Question | None = None, beside: Predictor | None = None
) -> Certificate:
    """Compute the certificate. `beside` is an uncurated predictor, whose C(ε) is shown too.

    For a selector that Lemma 1 does not cover, nothing that rests on it is reported.
    """
    a = Analysis(predictor, question or Question())
    epsilon, covered = a.conformal(predictor)
    findings = [*_proposition_1(a, epsilon), *_errors(a, epsilon, covered)]
    maps = {}
    if not a.gaps:
        findings += _theorem_1(a, epsilon)
        found = _in_section("Certified set C(ε), as a share of the domain")
        local = a.barrier.gain_lipschitz(a.states, a.states) * a.l_m
        pair = {"curated": predictor, "uncurated": beside} if beside else {"predictor": predictor}
        for name, model in pair.items():
            bound = epsilon if model is predictor else a.conformal(model)[0]
            for kind, required, meaning in (
                ("global", a.l_psi * a.l_m * bound, f"ψ ≥ L_ψ L_M ε, ε = {bound:.3f}"),
                ("state-wise L", local * bound, "ψ ≥ L_ψ(x) L_M ε"),
                ("state-wise L and ε", local * a.state_errors(model), _NEEDS_TRUTH),
            ):
                maps[f"{name}, {kind}"] = inside = a.oracle_psi >= required
                findings.append(
                    found(
                        f"{name}, {kind}",
                        float(inside.mean()),
                        ESTIMATED,
                        meaning,
                        vacuous=not inside.any(),
                    )
                )
        findings.append(
            found("with no error", float((a.oracle_psi >= 0).mean()), ESTIMATED, "ψ ≥ 0")
        )
    return Certificate(a, a.verdict(PROVED, 1.0), a.verdict(STATISTICAL, epsilon), findings, maps)
