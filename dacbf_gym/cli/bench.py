"""`dacbf bench`."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from dacbf_gym.cli import common
from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import InputError
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.report.tables import headline_table, verdicts
from dacbf_gym.harness.report.verdict import verdict_table
from dacbf_gym.harness.runner import run_suite
from dacbf_gym.harness.store import RunFolder
from dacbf_gym.harness.suite import Suite, load_suite
from dacbf_gym.harness.workers import Workers
from dacbf_gym.policies.saved import TRAINED

Names = list[str] | None
FILTERS_HELP = (
    "none, fixed-low, fixed-high, fixed:G0,G1, fixed-best, optimal-decay, rule, uncurated, "
    "da-cbf, da-cbf:PATH, random-weights, oracle, shield, arcs, mpc-cbf, mppi (these three also "
    "as NAME:BERTH) or module:object."
)
POLICIES_HELP = (
    f"goal, planner, explorer, random, ram, {', '.join(TRAINED)}, MODEL.zip (loading runs its code), "
    "POLICY.safetensors or module:object."
)
SENSING_HELP = "What the filters see: map (the default), or lidar for a scan and nothing else."


def _presentation(
    suite: Suite, filters: Sequence[str], subject: str | None, reference: str | None, names: Names
) -> dict[str, Any]:
    """The options, and what they leave of the suite's own choices among `filters`."""
    shown = {key: text for key, text in suite.names.items() if key in filters}
    for entry in names or ():
        key, equals, text = entry.partition("=")
        if not equals:
            raise InputError(f"--name takes FILTER=NAME, as in da-cbf=Ours, got {entry!r}")
        shown[key] = text
    free = set(filters) - {subject, reference}
    return {
        "subject": subject or (suite.subject if suite.subject in free else None),
        "reference": reference or (suite.reference if suite.reference in free else None),
        "names": shown,
    }


def bench(
    suite: Annotated[
        str | None, typer.Option(help="quick (the default), paper, stress, rl or a TOML file.")
    ] = None,
    layout: Annotated[Names, typer.Option(help="Layout names or files.")] = None,
    policy: Annotated[Names, typer.Option(help=POLICIES_HELP)] = None,
    filter: Annotated[Names, typer.Option(help=FILTERS_HELP)] = None,
    robot: Annotated[Names, typer.Option(help="Robots, such as radius=0.267,a_max=0.25.")] = None,
    shield: Annotated[
        bool | None,
        typer.Option("--shield/--no-shield", help="Only on, or only off. Default: both."),
    ] = None,
    predictor: Annotated[
        Path | None, typer.Option(help="A folder from `dacbf fit`, for da-cbf and uncurated.")
    ] = None,
    episodes: Annotated[int | None, typer.Option(min=1, help="Episodes per combination.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="The first episode's seed.")] = None,
    sweep: Annotated[
        str | None, typer.Option(metavar="G,G,...", help="Fixed gains for the report's curve.")
    ] = None,
    max_steps: Annotated[
        int | None,
        typer.Option(min=1, help="Default: a time that suits the task and robot."),
    ] = None,
    start: common.Start = None,
    goal: common.Goal = None,
    out: common.OutFolder = None,
    workers: common.WorkerCount = None,
    scheduler: common.Scheduler = None,
    resume: common.Resume = False,
    overwrite: common.Overwrite = False,
    full: Annotated[bool, typer.Option("--full", help="Also print a row per combination.")] = False,
    sensing: Annotated[str | None, typer.Option(help=SENSING_HELP)] = None,
    velocity_error: common.VelocityError = None,
    subject: Annotated[
        str | None, typer.Option(help="The filter that the verdict is about. Default: da-cbf.")
    ] = None,
    reference: Annotated[
        str | None, typer.Option(help="The one that it is held against. Default: fixed-best.")
    ] = None,
    name: Annotated[
        Names, typer.Option(metavar="FILTER=NAME", help="What tables and figures call a filter.")
    ] = None,
    keep_path: common.KeepPath = False,
    berth: common.Berth = None,
) -> None:
    """Compare filters, with and without the shield, over policies and layouts on the same seeds.

    Options override the suite. The status is 1 if any episode raised an exception.
    """
    base = load_suite(suite or "quick")

    def from_here(name: str) -> str:  # a suite's paths are relative to its file, and ours are not
        return os.path.abspath(name) if base.folder != "." and os.path.isfile(name) else name

    given: dict[str, Any] = {
        "filters": filter,
        "robots": robot,
        "shield": shield,
        "episodes": episodes,
        "seed": seed,
        "sensing": sensing,
    }
    given |= {"max_steps": max_steps, "predictor": predictor and os.path.abspath(predictor)}
    given |= {
        key: [*map(from_here, names)]
        for key, names in (("layouts", layout), ("policies", policy))
        if names
    }
    given = {
        key: value for key, value in given.items() if value not in (None, [])
    } | common.task_options(start, goal)
    if not (suite or policy) and any(
        Robot.parse(each).drive != "differential" for each in robot or ()
    ):
        given["policies"] = [each for each in base.policies if each != "rl"]  # it knows one drive
    if sensing == "lidar" and base.sensing != "map":
        del given["sensing"]  # the suite says which lidar
    if options := common.given_options(
        velocity_error=velocity_error, keep_path=keep_path, berth=berth
    ):
        given["filter"] = base.filter | options
    if sweep or filter:
        given["sweep"] = common.numbers("--sweep", sweep) if sweep else ()
    if episodes is not None:
        given["repeat"] = True
    if episodes is not None or seed is not None:
        given["seeds"] = ()
    if resume and out is None:
        raise InputError("--resume needs --out, the folder of the interrupted run")
    if given and not suite:
        given["name"] = "custom"

    out = out or common.new_folder("bench")
    if resume and not given and not suite:
        job = RunFolder(out).load_job()
        told = _presentation(job.suite, job.suite.filters, subject, reference, name)
        job.suite = replace(job.suite, **told)
    else:
        told = _presentation(base, filter or base.filters, subject, reference, name)
        job = Job(replace(base, **given, **told))
    common.errors.print(
        f"{job.episodes:,} episodes. A first run also compiles, tunes and tabulates."
    )
    with common.resumable(out), common.progress("episodes") as update:
        summary = run_suite(job, out, Workers(workers, scheduler), resume, overwrite, update)
    if full:
        common.print_table(headline_table(summary, intervals=False))
    common.say(summary["verdict"]["scope"])
    common.print_table(verdict_table(summary))
    for sentence in verdicts(summary):
        common.console.print(sentence)
    common.say(f"\nEvery combination (also with --full), and figures: {out / 'report.html'}")
    if summary["errors"]:
        message = f"error: {summary['errors']} episodes raised an exception; the first: {summary['first_error']}"
        common.errors.print(message, style="red", soft_wrap=True)
        raise typer.Exit(1)
