"""`dacbf certify`."""

import itertools
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from dacbf_gym.adaptation.predictor import load_predictor
from dacbf_gym.adaptation.selector import Selector
from dacbf_gym.cli import common
from dacbf_gym.control.robot import Robot, require_plain
from dacbf_gym.files.errors import one_of, positive
from dacbf_gym.files.storage import check_writable
from dacbf_gym.harness.report.tables import TextTable
from dacbf_gym.harness.store import claim_folder, provenance
from dacbf_gym.paper.certify.domain import OperatingDomain
from dacbf_gym.paper.certify.findings import PROVED, STATISTICAL, Finding, Verdict

if TYPE_CHECKING:  # it imports SciPy, which most commands do without
    from dacbf_gym.paper.certify.scope import Scope

_EPISODES, _RETRAININGS = 1000, 3


def _range(meaning: str) -> Any:
    return typer.Option(metavar="LOW,HIGH", help=f"The domain's {meaning}. Default: the paper's.")


def _print_findings(findings: list[Finding]) -> None:
    for section, group in itertools.groupby(findings, lambda finding: finding.section):
        common.say(f"\n{section}", "bold")
        for f in group:
            status = f.status + (f" {f.confidence:.0%}" if f.confidence else "")
            common.say(
                f"  {f.name:<34}{f.value:>11.4g}  {status:<16}{'VACUOUS; ' * f.vacuous}{f.meaning}"
            )


def _print_verdict(verdict: Verdict) -> None:
    common.say(f"\nWith the {verdict.status} ε = {verdict.epsilon:.3g}: {verdict.word}", "bold")
    rows = []
    for r in verdict.requirements:
        sides = "" if r.left is None else f"{r.left:.4g} < {r.right:.4g}"
        outcome = (
            "holds" if r.holds else "FAILS" + (f" by {r.miss:.4g}" if r.miss is not None else "")
        )
        rows.append([r.name, r.inequality, sides, outcome])
    common.print_table(TextTable(["condition", "needs", "has", ""], rows, 4), wrap=True)


def _print_scope(scope: "Scope", certified: bool) -> None:
    verb = "promises" if certified else "would promise"
    for title, sentences in (
        (f'What "certified" {verb}', scope.promised),
        ("What it does not promise", scope.not_promised),
        (
            "This domain is collision-free by construction, whatever the predictor does",
            scope.by_construction,
        ),
    ):
        if sentences:
            common.say(f"\n{title}", "bold")
        for sentence in sentences:
            common.say(f"  {sentence}")


def certify(
    predictor: Annotated[
        str, typer.Option(help="curated, uncurated or a path from `dacbf fit`.")
    ] = "curated",
    robot: Annotated[str | None, typer.Option(help="Default: the predictor's.")] = None,
    dt: Annotated[float | None, typer.Option(help="Default: the predictor's.")] = None,
    gap: Annotated[str | None, _range("surface gap, m")] = None,
    speed: Annotated[str | None, _range("speed, m/s")] = None,
    bearing: Annotated[str | None, _range("bearing, rad")] = None,
    obstacle_radius: Annotated[float, typer.Option(help="In m.")] = 0.2,
    selector: Annotated[
        str, typer.Option(help="soft-max, which Lemma 1 covers; smooth, hard or paper.")
    ] = "soft-max",
    kappa: Annotated[float, typer.Option(help="The selector's weight on Φ.")] = 0.5,
    gains: Annotated[
        str | None,
        typer.Option(
            metavar="G,G,...",
            help="The candidates' values. Default: 8 across the predictor's range.",
        ),
    ] = None,
    at_input: Annotated[
        str, typer.Option("--input", help="Take ψ at the zero or the best input.")
    ] = "zero",
    basis: Annotated[str, typer.Option(help="The ε that decides: proved or statistical.")] = PROVED,
    coverage: Annotated[
        float, typer.Option(help="The share of states that the conformal ε covers.")
    ] = 0.99,
    confidence: Annotated[float, typer.Option(help="Of every statistical bound.")] = 0.95,
    cells: Annotated[int, typer.Option(help="Per axis of the covering.")] = 12,
    samples: Annotated[int, typer.Option(help="States for the conformal bound.")] = 1000,
    episodes: Annotated[
        int | None, typer.Option(min=0, help="For the collision bound. Default: 1,000.")
    ] = None,
    retrainings: Annotated[
        int | None,
        typer.Option(
            min=0,
            help="Trainings that σ is measured over; 0 uses the members. "
            "Default: 3, or 0 if δ_min ≤ 0, where σ changes nothing.",
        ),
    ] = None,
    quick: Annotated[
        bool,
        typer.Option("--quick", help="Skip what the verdict does not need: training, episodes."),
    ] = False,
    require: Annotated[
        bool, typer.Option("--require", help="Exit with status 1 unless certified.")
    ] = False,
    seed: common.Seed = 0,
    out: common.OutFolder = None,
    overwrite: common.Overwrite = False,
) -> None:
    """Is this predictor accurate enough for the paper's guarantee, where, and by how much does it miss?"""
    from dacbf_gym.paper.certify import certificate as core
    from dacbf_gym.paper.certify import output, studies
    from dacbf_gym.paper.certify.analysis import Question
    from dacbf_gym.paper.certify.scope import scope_of

    one_of("basis", basis, (PROVED, STATISTICAL))
    model = load_predictor(predictor)
    twin = "uncurated" if predictor == "curated" else Path(predictor, "uncurated.safetensors")
    beside = load_predictor(twin) if predictor == "curated" or Path(twin).is_file() else None
    machine = require_plain(Robot.parse(robot), "the certificate") if robot else model.domain.robot
    period = model.domain.dt if dt is None else positive("dt", dt)
    fitted = model.domain.for_robot(machine, period)
    top = min(machine.v_max, fitted.robot.v_max)
    ranges: dict[str, Any] = {"gap": (0.15, min(2.0, fitted.max_gap)), "speed": (0.01, top)}
    ranges |= {
        k: common.numbers(f"--{k}", v)
        for k, v in (("gap", gap), ("speed", speed), ("bearing", bearing))
        if v
    }
    rule = replace(
        Selector.named(selector),
        kappa=kappa,
        gains=common.numbers("--gains", gains) if gains else None,
    )
    domain = OperatingDomain(**ranges, obstacle_radius=obstacle_radius)
    question = Question(
        domain, rule, machine, dt, at_input, cells, samples, coverage, confidence, seed
    )
    domain.check(machine, fitted)
    folder = claim_folder(out or common.new_folder("certify"), output.OUTPUTS, overwrite)
    check_writable(folder)

    result = core.certify(model, question, beside)
    analysis = result.analysis
    episodes = (0 if quick else _EPISODES) if episodes is None else episodes
    if retrainings is None:
        retrainings = _RETRAININGS if analysis.proved_margin(analysis.best) > 0.0 else 0
    stages = [studies.corollaries(result, 0 if quick else retrainings)]
    stages += [studies.closed_loop(analysis, episodes)] if episodes else []
    stages += [] if quick else [studies.residuals(result), studies.sensitivity(result)]
    with common.progress("studies", len(stages)) as update:
        for stage in stages:
            result.findings += stage
            update()
    verdict = result.proved if basis == PROVED else result.statistical
    output.write_certificate(result, verdict, folder, provenance())

    common.say(f"{model}, selector {selector}, {domain}")
    common.say(
        f"Robot {machine.describe()}, Δt = {period:g} s, gains from {analysis.barrier.least_gain:.3g} "
        f"to {analysis.barrier.largest_gain:.3g}. The true Φ is that of the {analysis.sweep.scene} sweep."
    )
    if beside and beside.fingerprint == model.fingerprint:
        common.say("The curated and uncurated predictors are the same, so their figures are too.")
    _print_findings(result.findings)
    _print_verdict(result.proved)
    _print_verdict(result.statistical)
    scope = scope_of(analysis, verdict)
    _print_scope(scope, verdict.certified)
    failed = next((r for r in verdict.requirements if not r.holds), None)
    cause = (
        ""
        if failed is None
        else f"; needs {failed.inequality}"
        + (f", which fails by {failed.miss:.4g}" if failed.miss else "")
    )
    share = (
        ""
        if basis == PROVED
        else f" for {coverage:.1%} of states, with {confidence:.0%} confidence"
    )
    if verdict.certified and scope.by_construction:
        cause = ", but on a domain that is collision-free by construction"
    common.say(
        f"\nVerdict ({basis}{share}): {verdict.word}{cause}",
        "green" if verdict.certified else "red",
    )
    if not verdict.certified:
        common.say(
            "The conditions are only sufficient: this does not show that the filter is unsafe."
        )
    common.say(f"Wrote {folder / 'certificate.json'} and figures.")
    if require and not verdict.certified:
        raise typer.Exit(1)
