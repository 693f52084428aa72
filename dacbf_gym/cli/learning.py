"""`dacbf generate`, `curate` and `fit`."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from dacbf_gym.adaptation.scales import RobotRange
from dacbf_gym.cli import common
from dacbf_gym.control.robot import DEFAULT_DT, Robot
from dacbf_gym.files.errors import InputError, one_of
from dacbf_gym.files.storage import check_writable
from dacbf_gym.harness.report.tables import TextTable, figure
from dacbf_gym.harness.store import claim_folder
from dacbf_gym.harness.workers import Workers
from dacbf_gym.learning import dataset
from dacbf_gym.learning.recipes import Curation, Training
from dacbf_gym.learning.sweep import Sweep

if TYPE_CHECKING:  # it imports torch, which most commands do without
    from dacbf_gym.learning.curation import Curated

_TRUSTED_SEEDS = 2**32  # added to the seed, so that trusted rows never repeat a sweep's own
_FEW_ROWS = 200_000  # starting processes takes longer than simulating this many rows on threads
_ROBOT_HELP = "Such as a_max=0.25,v_max=2; or any, for the range that the shipped predictor serves."

Scene = Annotated[
    str,
    typer.Option(
        "--sweep",
        help="default, constant (for shared gains), paper, or printed (the paper's with its unweighted QP).",
    ),
]
Recipe = Annotated[
    str, typer.Option(help="default, or paper: its training and its curation as printed.")
]
Rho = Annotated[
    str | None,
    typer.Option(help="The share to remove as harmful, or a list to choose from. Default: auto."),
]
Prune = Annotated[
    str | None, typer.Option(help="Likewise, the share to remove as redundant. Default: 0.")
]
_RANKING = "Rank the rows once, as the paper does (any of these selects it)"
Sign = Annotated[str | None, typer.Option(help="corrected or printed.", rich_help_panel=_RANKING)]
Loss = Annotated[
    str | None,
    typer.Option(help="The attribution loss: beta-nll, nll or squared.", rich_help_panel=_RANKING),
]
Target = Annotated[
    str | None,
    typer.Option(help="The validation rows to trace: all or unsafe.", rich_help_panel=_RANKING),
]
ScoreWeights = Annotated[
    str | None,
    typer.Option(
        metavar="SAFETY,SELF",
        help="The score's weights; the paper's are 0.7,0.3.",
        rich_help_panel=_RANKING,
    ),
]
Relative = Annotated[
    bool | None,
    typer.Option(
        "--relative/--plain",
        help="Rescale the rows' gradients, or use plain TracIn.",
        rich_help_panel=_RANKING,
    ),
]
Validation = Annotated[
    Path | None,
    typer.Option(help="A few hundred trusted rows. Without any, systematic faults cannot be seen."),
]
Steps = Annotated[int | None, typer.Option(min=1, help="Optimiser steps per training.")]
ConvertKim = Annotated[
    bool, typer.Option("--convert-kim", help="Convert from the units of Kim et al.'s generator.")
]


def _training(recipe: str, rows: int, steps: int | None) -> Training:
    training = Training.paper(rows) if recipe == "paper" else Training.for_rows(rows)
    return replace(training, steps=steps or training.steps)


def _curation(recipe: str, weights: str | None, **given: Any) -> Curation:
    given = {key: value for key, value in given.items() if value is not None}
    for key in {"rho", "prune"} & set(given):
        given[key] = (
            {"rho": (), "prune": (0.0, 0.7)}[key]
            if given[key] == "auto"
            else common.numbers(f"--{key}", given[key])
        )
    if weights is not None:
        if len(pair := common.numbers("--weights", weights)) != 2:
            raise InputError("--weights takes two numbers, such as 0.7,0.3")
        given |= {"safety_weight": pair[0], "self_weight": pair[1]}
    if set(given) - {"rho", "prune"}:
        given["ranking"] = True
    paper = one_of("recipe", recipe, ("default", "paper")) == "paper"
    return replace(Curation.paper() if paper else Curation(), **given)


def _explain(rows: dataset.Dataset, result: "Curated", trusted: bool) -> None:
    from dacbf_gym.learning.diagnosis import diagnose

    for sentence in diagnose(rows, result.harmful, result.curated):
        common.say(sentence)
    if not trusted:
        common.say(
            "There were no trusted rows, so systematic faults cannot be seen: only rows that "
            "disagree with their neighbours were looked for. Pass a few hundred as --validation.",
            "yellow",
        )


def _sweep(scene: str, robot: str, dt: float) -> Sweep:
    if robot != "any":
        return Sweep(scene, Robot.parse(robot).as_disc(), dt)
    if dt != DEFAULT_DT:
        raise InputError("--robot any covers a range of periods; leave out --dt")
    return Sweep(scene, robots=RobotRange())


def generate(
    out: Annotated[Path, typer.Option(help="The CSV to write.")],
    samples: Annotated[int, typer.Option(min=1, help="Rows.")] = 6000,
    sweep: Scene = "default",
    robot: Annotated[str, typer.Option(help=_ROBOT_HELP)] = "default",
    dt: common.Dt = DEFAULT_DT,
    seed: common.Seed = 0,
    workers: common.WorkerCount = None,
    scheduler: common.Scheduler = None,
    overwrite: common.Overwrite = False,
) -> None:
    """Simulate the sweep that predictors learn from."""
    check_writable(claim_folder(out.parent, [out.name], overwrite))
    pool = Workers(workers or (1 if samples < _FEW_ROWS else None), scheduler)
    with common.progress("chunks") as update:

        def run(function: Any, tasks: list[Any]) -> Any:
            for done, result in enumerate(pool.run(function, tasks), 1):
                update(done, len(tasks))
                yield result

        data = dataset.generate(samples, seed, _sweep(sweep, robot, dt), run)
    dataset.save_dataset(data, out)
    common.say(
        f"Wrote {len(data):,} rows to {out}; {data.outcomes[:, 3].mean():.1%} of the rollouts succeeded."
    )


def curate(
    data: Annotated[Path, typer.Argument(help="A dataset's CSV.")],
    out: Annotated[Path, typer.Option(help="The scores' CSV. A figure goes beside it.")] = Path(
        "scores.csv"
    ),
    validation: Validation = None,
    recipe: Recipe = "default",
    rho: Rho = None,
    prune: Prune = None,
    sign: Sign = None,
    loss: Loss = None,
    target: Target = None,
    weights: ScoreWeights = None,
    relative: Relative = None,
    steps: Steps = None,
    convert_kim: ConvertKim = False,
    seed: common.Seed = 0,
    device: common.Device = "cpu",
    overwrite: common.Overwrite = False,
) -> None:
    """Score every row of a dataset by TracIn, and show which to remove and why."""
    from dacbf_gym.learning import curation, explanation, fitting

    picture = out.with_suffix(".png")
    if out == picture or any(
        path and path.resolve() == out.resolve() for path in (data, validation)
    ):
        raise InputError(f"--out {out} would replace an input or the figure; name a new CSV")
    check_writable(claim_folder(out.parent, [out.name, picture.name], overwrite))
    choices = {
        "rho": rho,
        "prune": prune,
        "sign": sign,
        "loss": loss,
        "target": target,
        "relative": relative,
    }
    settings = _curation(recipe, weights, **choices)
    rows = dataset.load_dataset(data, convert_kim)
    trusted = dataset.load_dataset(validation, convert_kim) if validation else None
    training = _training(recipe, len(rows), steps)
    trainings = curation.most_trainings(settings)
    if not trusted and (settings.ranking or len(settings.prune) > 1):
        trainings += settings.rounds + 2
    with common.progress("training steps, at most", trainings * training.steps) as update:
        result = fitting.curate(rows, trusted, training, settings, seed, device, update)
    explanation.write_scores(out, rows, result, settings)
    explanation.plot_curation(picture, rows, result)

    worst = np.argsort(-result.score)[: min(int(result.harmful.sum()), 10)]
    if len(worst) and rows.lines is not None:
        predicted, why = (
            result.curated.predict(rows.situations[worst])[0],
            explanation.reasons(result, settings),
        )
        lines = [
            [
                str(rows.lines[i]),
                why[i],
                *map(figure, (result.score[i], *np.column_stack([rows.labels[i], guess]).ravel())),
            ]
            for i, guess in zip(worst, predicted, strict=True)
        ]
        common.print_table(
            TextTable(["line", "why", "score", "Φ", "predicted", "T_d", "predicted"], lines, 2)
        )
    trials = [[f"{rho:.1%}", f"{prune:.0%}", f"{error:.4f}"] for rho, prune, error in result.trials]
    if trusted or settings.ranking or len(settings.prune) > 1:
        common.print_table(TextTable(["harmful", "redundant", "validation error of Φ"], trials, 0))
    _explain(rows, result, trusted is not None)
    common.say(
        f"Removed {result.removed.sum():,} of {len(rows):,} rows. Wrote {out} and {picture}."
    )


def fit(
    out: Annotated[Path, typer.Option(help="The folder to write, which is then a predictor.")],
    robot: Annotated[str | None, typer.Option(help=_ROBOT_HELP)] = None,
    dt: Annotated[float | None, typer.Option(help="The control period, s. Default: 0.05.")] = None,
    samples: Annotated[
        int | None,
        typer.Option(min=1, help="Rows to simulate. Default: 60,000; the paper's 1,500."),
    ] = None,
    data: Annotated[
        Path | None, typer.Option(help="Fit to this CSV instead of simulating.")
    ] = None,
    sweep: Annotated[
        str | None,
        typer.Option(help="default, constant, paper or printed. Default: as the recipe."),
    ] = None,
    recipe: Recipe = "default",
    rho: Rho = None,
    prune: Prune = None,
    sign: Sign = None,
    loss: Loss = None,
    target: Target = None,
    weights: ScoreWeights = None,
    relative: Relative = None,
    steps: Steps = None,
    convert_kim: ConvertKim = False,
    seed: common.Seed = 0,
    device: common.Device = "cpu",
    overwrite: common.Overwrite = False,
    validation: Validation = None,
    simulate_validation: Annotated[
        int | None,
        typer.Option(min=5, metavar="ROWS", help="Simulate the trusted rows for --data."),
    ] = None,
    generations: Annotated[
        int | None,
        typer.Option(min=0, help="Of the search for the schedule. 0 keeps the one it starts from."),
    ] = None,
) -> None:
    """Make a predictor for a robot: sweep, train, curate, and search for its schedule."""
    from dacbf_gym.learning import curation, explanation, fitting, search, training

    choices = {
        "rho": rho,
        "prune": prune,
        "sign": sign,
        "loss": loss,
        "target": target,
        "relative": relative,
    }
    settings = _curation(recipe, weights, **choices)
    model = _sweep(sweep or recipe, robot or "", DEFAULT_DT if dt is None else dt)
    training.pick_device(device)
    rows = dataset.load_dataset(data, convert_kim) if data else None
    if validation and simulate_validation:
        raise InputError("give --validation or --simulate-validation, not both")
    trusted = dataset.load_dataset(validation, convert_kim) if validation else None
    if simulate_validation:
        source = rows.sweep if rows and rows.sweep else model
        trusted = dataset.generate(simulate_validation, seed + _TRUSTED_SEEDS, source)
    check_writable(claim_folder(out, fitting.OUTPUTS, overwrite))
    if rows is None:
        usual = (
            1500
            if recipe == "paper"
            else fitting.RANGE_SAMPLES
            if model.robots
            else fitting.SAMPLES
        )
        rows = dataset.generate(samples or usual, seed, model)
    budget = _training(recipe, round((1.0 if trusted else fitting.TRAIN_SHARE) * len(rows)), steps)
    with common.progress(
        "training steps, at most", curation.most_trainings(settings) * budget.steps
    ) as update:
        result = fitting.fit(
            rows, budget, settings, seed, model if robot or dt else None, device, update, trusted
        )
    if result.curated.domain.schedule and generations != 0:
        plan = search.Search(generations or search.Search.generations)
        with common.progress(
            "generations of the schedule", plan.total(result.curated.domain)
        ) as update:
            result = result.searched(plan, seed, update)
    result.save(out)
    dataset.save_dataset(rows, out / "data.csv")
    explanation.plot_curation(out / "curation.png", result.rows, result.curation)

    keys = ("rmse", "unsafe_rmse", "coverage", "unsafe_coverage")
    lines = [
        [name, f"{kept:,}", *(figure(predictor.record["test"][key], 4) for key in keys)]
        for name, predictor, kept in (
            ("uncurated", result.uncurated, len(result.rows)),
            ("curated", result.curated, int((~result.curation.removed).sum())),
        )
    ]
    common.print_table(
        TextTable(
            [
                "on held-out trusted rows" if trusted else "on test rows",
                "trained on",
                "RMSE of Φ",
                "unsafe quarter",
                "95% coverage",
                "unsafe quarter",
            ],
            lines,
        )
    )
    _explain(result.rows, result.curation, result.trusted)
    if redundant := result.curation.redundant.sum():
        common.say(f"Removed {redundant:,} rows as redundant.")
    common.say(f"Use it: AdaptiveCBFFilter(env, predictor={str(out)!r})")
