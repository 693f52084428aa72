"""`dacbf train-rl`."""

from typing import Annotated

import typer

from dacbf_gym.cli import common
from dacbf_gym.cli.bench import FILTERS_HELP
from dacbf_gym.files.errors import InputError


def train_rl(
    algorithm: Annotated[str, typer.Option("--algorithm", "--algo", help="ppo or sac.")] = "ppo",
    filter: Annotated[str, typer.Option(help=FILTERS_HELP)] = "da-cbf",
    shield: Annotated[
        bool, typer.Option("--shield/--no-shield", help="The filter's braking shield.")
    ] = True,
    layout: Annotated[str, typer.Option(help="A layout's name or file.")] = "random-16",
    robot: common.RobotOption = "default",
    steps: Annotated[
        int,
        typer.Option(
            min=1, help="Env steps in all, earlier ones included; rounded up to a rollout."
        ),
    ] = 1_000_000,
    envs: Annotated[int, typer.Option(min=1, help="Robots stepped at once.")] = 64,
    correction_penalty: Annotated[
        float, typer.Option(help="Reward lost per unit of correction.")
    ] = 0.0,
    observe_filter: Annotated[
        bool, typer.Option("--observe-filter", help="Show the policy γ and the last intervention.")
    ] = False,
    checkpoint_every: Annotated[
        int, typer.Option(min=1, help="Env steps between checkpoints.")
    ] = 200_000,
    seed: common.Seed = 0,
    device: common.Device = "cpu",
    out: common.OutFolder = None,
    resume: common.Resume = False,
    overwrite: common.Overwrite = False,
) -> None:
    """Train a stable-baselines3 policy behind a filter, counting every collision."""
    import torch

    from dacbf_gym.rl import training as rl

    if resume and out is None:
        raise InputError("--resume needs --out, the folder of the interrupted run")
    torch.set_num_threads(1)  # networks this small only lose by more
    out = out or common.new_folder("rl")
    settings = rl.RLSettings(
        algorithm.lower(),
        filter,
        shield,
        layout,
        robot,
        seed,
        envs,
        correction_penalty,
        observe_filter,
    )
    with common.resumable(out), common.progress("steps", steps) as update:
        record = rl.train_rl(
            settings,
            steps,
            out,
            checkpoint_every=checkpoint_every,
            resume=resume,
            overwrite=overwrite,
            device=device,
            progress=update,
        )
    common.say(
        f"{record['steps']:,} steps, {record['episodes']:,} episodes, {record['collisions']:,} collisions. "
        f"{record['recent_success']:.0%} of the last 100 episodes reached the goal."
    )
    common.say(f"Curves: {out / 'curves.png'}\nNext: dacbf bench --policy {out / 'model.zip'}")
