"""A certificate as JSON and figures."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from dacbf_gym.files.figures import figure_file
from dacbf_gym.files.storage import write_json
from dacbf_gym.paper.certify.certificate import Certificate
from dacbf_gym.paper.certify.findings import Verdict
from dacbf_gym.paper.certify.scope import scope_of

FORMAT_VERSION = 1
OUTPUTS = ("certificate.json", "certified-set.png", "leave-one-out.png", "sensitivity.png")


def _plot_sets(certificate: Certificate, path: Path) -> None:
    a = certificate.analysis
    extent = (*a.question.domain.gap, *a.question.domain.speed)
    with figure_file(
        path, len(certificate.maps) // 3, 3, (3.4, 2.7), sharex=True, sharey=True
    ) as axes:
        for ax, (name, inside) in zip(axes.flat, certificate.maps.items(), strict=True):
            image = ax.imshow(
                100 * inside.mean(axis=2).T,
                "cividis",
                origin="lower",
                extent=extent,
                aspect="auto",
                vmin=0,
                vmax=100,
            )
            note = "\n(an oracle's: needs the true error)" if name.endswith("and ε") else ""
            ax.set(
                title=f"{name}: {inside.mean():.1%}{note}",
                xlabel="gap to the obstacle (m)",
                ylabel="speed (m/s)",
            )
            ax.label_outer()
        ax.figure.colorbar(image, ax=axes, label="bearings in C(ε), % (estimated)")


def _plot_leave_one_out(certificate: Certificate, path: Path) -> None:
    case = certificate.leave_one_out
    with figure_file(path, 1, 2) as axes:
        for ax, x, y, labels in (
            (
                axes[0, 0],
                -case.influence,
                case.change,
                ("−τ_safety", "R(D) − R(D without the row)"),
            ),
            (
                axes[0, 1],
                np.log10(case.bound),
                np.log10(case.residual),
                ("log10 of the paper's bound", "log10 of the real residual"),
            ),
        ):
            ax.plot(x, y, "o", markersize=4)
            ax.axline((x.mean(), x.mean()), slope=1, color="#999999", linewidth=1, label="equal")
            ax.set(xlabel=labels[0], ylabel=labels[1])
            ax.legend()


def write_certificate(
    certificate: Certificate, verdict: Verdict, folder: Path, provenance: dict[str, object]
) -> None:
    """`verdict` is the one that the user asked to decide."""
    a = certificate.analysis
    record = {
        "version": FORMAT_VERSION,
        "verdict": verdict.word,
        "basis": verdict.status,
        **provenance,
    }
    record |= {"predictor": a.predictor.fingerprint}
    record |= {
        "question": asdict(a.question)
        | {"robot": a.robot.to_dict(), "dt": a.dt, "candidates": a.candidates}
    }
    both = (certificate.proved, certificate.statistical)
    record |= {"verdicts": [asdict(v) | {"verdict": v.word} for v in both]}
    record |= {"scope": asdict(scope_of(a, verdict))}
    write_json(
        folder / OUTPUTS[0], record | {"findings": [asdict(f) for f in certificate.findings]}
    )
    for name in OUTPUTS[1:]:
        (folder / name).unlink(missing_ok=True)
    if certificate.maps:
        _plot_sets(certificate, folder / OUTPUTS[1])
    if certificate.leave_one_out is not None:
        _plot_leave_one_out(certificate, folder / OUTPUTS[2])
    if varied := [f for f in certificate.findings if f.section.startswith("Sensitivity")]:
        with figure_file(folder / OUTPUTS[3], 1, 2, sharey=True) as axes:
            for ax, prefix, label in zip(
                axes[0], ("κ = ", "unsafe = "), ("κ", "unsafe set"), strict=True
            ):
                series = [f for f in varied if f.name.startswith(prefix)]
                ax.bar([f.name.removeprefix(prefix) for f in series], [f.value for f in series])
                ax.set(xlabel=label, ylabel="required margin L_ψ L_M ε")
