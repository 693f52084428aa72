"""The parts of a certificate that need retraining or whole episodes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dacbf_gym.adaptation.predictor import Predictor
from dacbf_gym.adaptation.selector import Selector
from dacbf_gym.learning.curation import Curator
from dacbf_gym.learning.dataset import generate
from dacbf_gym.learning.fitting import recorded_training
from dacbf_gym.learning.recipes import Curation, Training
from dacbf_gym.learning.training import train
from dacbf_gym.paper.certify import bounds, sampling
from dacbf_gym.paper.certify.analysis import Analysis
from dacbf_gym.paper.certify.certificate import Certificate
from dacbf_gym.paper.certify.findings import ESTIMATED, STATISTICAL, Finding
from dacbf_gym.paper.certify.leave_one_out import leave_one_out
from dacbf_gym.paper.reproduction import PRINTED_QP

_EPISODE_SEED = 2_000_000_000


def _retrainings(predictor: Predictor, count: int) -> tuple[list[Predictor], str]:
    """Independent trainings on the predictor's own rows; failing that, its members."""
    if count >= 2 and (recorded := recorded_training(predictor)):
        rows, training = recorded
        first = predictor.record["seed"] + 1
        models = [
            train(rows, predictor.domain, training, first + i)[-1].predictor
            for i in range(count - 1)
        ]
        return [predictor, *models], f"{count} trainings on the same rows"
    layers = {name: t for name, t in predictor.tensors.items() if t.ndim == 3}
    members = range(len(layers["weight0"]))
    singles = [
        predictor.tensors | {name: t[i : i + 1] for name, t in layers.items()} for i in members
    ]
    return [
        replace(predictor, tensors=t) for t in singles
    ], f"its {len(members)} members, not retrainings"


def corollaries(certificate: Certificate, retrainings: int) -> Iterator[Finding]:
    """The probability, over training, of forward invariance and of end-to-end safety."""
    a, section = certificate.analysis, "Corollaries 1 and 2 (assume unbiased sub-Gaussian errors)"
    if a.gaps:
        return
    models, source = _retrainings(a.predictor, retrainings)
    if len(models) < 2:
        return
    sigma = max(
        float(np.std([a.probe.loss(m, a.states) for m in models], axis=0, ddof=1).max()), 1e-9
    )
    yield Finding(section, "σ", sigma, ESTIMATED, f"largest spread of Φ̂ over {source}")
    low, high = a.question.domain.corners
    margin = a.proved_margin(a.best)
    admissible = certificate.proved.requirements[-1].holds
    for name, spare, meaning in (
        ("P(invariance)", margin, "that the error stays within ε* everywhere"),
        (
            "P(end to end)",
            (margin - a.v_psi * a.dt) if admissible else -1.0,
            "also feasible and safe between samples",
        ),
    ):
        chance = bounds.invariance_probability(
            a.budget(spare), a.l_network + a.l_true, sigma, high - low, len(a.candidates)
        )
        yield Finding(
            section, name, chance, ESTIMATED, f"at least; {meaning}", vacuous=chance == 0.0
        )


def closed_loop(a: Analysis, episodes: int) -> Iterator[Finding]:
    """Exact upper bounds on the collision rate, for this selector and for the default one.

    They run behind our QP. A predictor that learnt from the paper's QP also runs behind that.
    """
    section = "Closed loop (goal on random-16, shield off, tabulated)"
    selectors = {Selector(): "default selector"} | {a.question.selector: "this selector"}
    filters: dict[str, dict[str, Any]] = {name: {"selector": s} for s, name in selectors.items()}
    if a.sweep.scene == "printed":
        filters["the paper's QP"] = {"selector": a.question.selector, **PRINTED_QP}
    for name, options in filters.items():
        seed = _EPISODE_SEED + a.question.seed * episodes
        count, arrived = sampling.count_outcomes(
            a.robot, a.dt, episodes, seed, predictor=a.predictor, **options
        )
        bound = sampling.binomial_upper_bound(count, episodes, a.question.confidence)
        meaning = f"at most; {count} collisions in {episodes} episodes, and {arrived} arrivals"
        yield Finding(
            section,
            f"collision rate, {name}",
            bound,
            STATISTICAL,
            meaning,
            a.question.confidence,
            bound >= 1.0,
        )


def residuals(certificate: Certificate) -> Iterator[Finding]:
    """The leave-one-out bound beside real retraining."""
    a = certificate.analysis
    certificate.leave_one_out = case = leave_one_out(a.sweep, a.question.seed)
    for name, value, meaning in (
        ("B", case.hessian_norm, "norm of the risk's Hessian; ReLU networks have no true bound"),
        ("largest bound", case.bound.max(), "B Σ η² ‖∇ℓ‖² / 2"),
        ("largest residual", case.residual.max(), "|R(D) − R(D∖z) + τ|, by real retraining"),
        (
            "bound holds",
            (case.residual <= case.bound).mean(),
            "share of rows; it ignores the effect on later steps",
        ),
        (
            "correlation",
            np.corrcoef(case.change, -case.influence)[0, 1],
            "of the real change with −τ; the paper has +τ",
        ),
    ):
        yield Finding(
            f"Leave-one-out ({len(case.change)} rows, a small network)",
            name,
            float(value),
            ESTIMATED,
            meaning,
        )


def sensitivity(certificate: Certificate, rows: int = 1500) -> Iterator[Finding]:
    """The required margin as κ and the unsafe threshold vary."""
    a, section = certificate.analysis, "Sensitivity of the required margin"
    if a.gaps:
        return
    gains, confidence = (a.barrier.least_gain, a.barrier.largest_gain), a.question.confidence
    for kappa in (0.1, 0.25, 0.5, 0.75, 1.0):
        margin = (
            a.l_psi * bounds.selector_lipschitz(kappa, *gains) * certificate.statistical.epsilon
        )
        yield Finding(
            section, f"κ = {kappa:g}", margin, STATISTICAL, "proportional to κ", confidence
        )
    training, validation = generate(rows, a.question.seed, a.sweep).split(a.question.seed, 0.7)
    if a.predictor.features == "paper":
        recipe, sign, how = Training.paper(len(training)), "printed", "the paper's recipe"
    else:
        recipe, sign = Training.for_rows(len(training)), "corrected"
        how = "the paper's score with its sign corrected"
    curator = Curator(training, a.sweep.domain, recipe, a.question.seed)
    for share in (0.1, 0.2, 0.3, 0.4, 0.5):
        settings = replace(Curation.paper(), sign=sign, unsafe_share=share)
        epsilon, _ = a.conformal(curator.curate(validation, settings).curated)
        meaning = f"a new predictor from {rows} rows, by {how}"
        yield Finding(
            section,
            f"unsafe = top {share:.0%}",
            a.l_psi * a.l_m * epsilon,
            STATISTICAL,
            meaning,
            confidence,
        )
