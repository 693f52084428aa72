"""`dacbf train-rl`."""

from typing import Annotated

import typer

from dacbf_gym.cli import common
from dacbf_gym.cli.bench import FILTERS_HELP
from dacbf_gym.control.robot import Robot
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
        int | None,
        typer.Option(
            min=1,
            help="The policy's decisions, earlier ones included; rounded up to a rollout. Default: 500000.",
        ),
    ] = None,
    hold: Annotated[
        int, typer.Option(help="Env steps for which each action is held. The filter acts at all.")
    ] = 5,
    observation: Annotated[
        str, typer.Option(help="What the policy sees: obstacles, velocities or lidar.")
    ] = "obstacles",
    sensing: Annotated[str, typer.Option(help="What the filter sees: map or lidar.")] = "map",
    pool: Annotated[
        int, typer.Option(help="Reuse this many layouts. 0 draws one for each episode.")
    ] = 0,
    envs: Annotated[int, typer.Option(min=1, help="Robots stepped at once.")] = 256,
    correction_penalty: Annotated[
        float, typer.Option(help="Reward lost per unit of correction.")
    ] = 0.0,
    pull: Annotated[
        float, typer.Option(help="The weight of a loss that pulls PPO towards the filtered action.")
    ] = 0.0,
    lagrangian: Annotated[
        float, typer.Option(help="The step size of a Lagrange multiplier on collisions.")
    ] = 0.0,
    cost_limit: Annotated[
        float, typer.Option(help="The collisions per episode that --lagrangian aims at.")
    ] = 0.01,
    collision_penalty: Annotated[float, typer.Option(help="Reward lost on a collision.")] = 10.0,
    time_penalty: Annotated[float, typer.Option(help="Reward lost per second.")] = 0.3,
    observe_filter: Annotated[
        bool, typer.Option("--observe-filter", help="Show the policy γ and the last intervention.")
    ] = False,
    checkpoint_every: Annotated[
        int, typer.Option(min=1, help="Steps between checkpoints.")
    ] = 200_000,
    evaluate_every: Annotated[
        int, typer.Option(min=0, help="Steps between evaluations on unseen layouts; 0 for none.")
    ] = 50_000,
    tensorboard: Annotated[
        bool, typer.Option("--tensorboard", help="Write TensorBoard logs into --out.")
    ] = False,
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
    steps = steps or rl.default_steps(out, resume)
    is_file = "=" not in robot.partition(",")[0] and robot != "default"
    settings = rl.RLSettings(
        algorithm.lower(),
        filter,
        shield,
        layout,
        Robot.parse(robot).describe() if is_file else robot,  # the run outlives the file
        seed,
        envs,
        correction_penalty,
        observe_filter,
        hold=hold,
        observation=observation,
        sensing=sensing,
        pool=pool,
        pull=pull,
        lagrangian=lagrangian,
        cost_limit=cost_limit,
        collision_penalty=collision_penalty,
        time_penalty=time_penalty,
    )
    with common.resumable(out), common.progress("steps", steps) as update:
        record = rl.train_rl(
            settings,
            steps,
            out,
            checkpoint_every=checkpoint_every,
            evaluate_every=evaluate_every,
            tensorboard=tensorboard,
            resume=resume,
            overwrite=overwrite,
            device=device,
            progress=update,
        )
    common.say(
        f"{record['steps']:,} steps, {record['episodes']:,} episodes, {record['collisions']:,} collisions. "
        f"{record['recent_success']:.0%} of the last 100 episodes reached the goal."
    )
    for step, name, success, collision in record["evaluations"]:
        if step == record["steps"]:
            common.say(
                f"On unseen layouts with filter {name}: {success:.1%} goals, {collision:.1%} collisions."
            )
    common.say(f"Curves: {out / 'curves.png'}\nNext: dacbf bench --policy {out / 'model.zip'}")
