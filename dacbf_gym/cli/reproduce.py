"""`dacbf reproduce`."""

from dataclasses import replace
from typing import Annotated

import typer

from dacbf_gym.cli import common
from dacbf_gym.files.storage import check_writable
from dacbf_gym.harness.store import claim_folder
from dacbf_gym.harness.workers import Workers


def reproduce(
    quick: Annotated[
        bool,
        typer.Option(
            "--quick", help="A tiny run that checks the pipeline; its figures mean nothing."
        ),
    ] = False,
    seeds: Annotated[
        int | None, typer.Option(min=1, help="Repeats of the learning experiments. Default: 5.")
    ] = None,
    out: common.OutFolder = None,
    workers: common.WorkerCount = None,
    overwrite: common.Overwrite = False,
) -> None:
    """Rerun the paper's experiments at its settings: as printed, and with our defaults."""
    from dacbf_gym.paper import reproduction, reproduction_report

    scale = reproduction.QUICK if quick else reproduction.Scale()
    scale = replace(scale, seeds=seeds or scale.seeds)
    folder = claim_folder(
        out or common.new_folder("reproduce"), reproduction_report.OUTPUTS, overwrite
    )
    check_writable(folder)
    with common.progress("trials") as update:
        tables = reproduction_report.reproduce(
            scale, folder, Workers(workers or (1 if quick else None)), update
        )
    for title, table in tables.items():
        common.say(title, "bold")
        common.print_table(table)
    common.say(f"Tables and figures: {folder / 'reproduction.md'}")
