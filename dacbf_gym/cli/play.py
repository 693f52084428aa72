"""`dacbf play`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dacbf_gym.cli import common
from dacbf_gym.cli.bench import FILTERS_HELP, POLICIES_HELP, SENSING_HELP
from dacbf_gym.files.errors import InputError
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.replays import COMPARED, difference, same_episode
from dacbf_gym.harness.suite import Suite

_CYCLE = ("da-cbf", "fixed-low", "fixed:1.5,1.5", "fixed-high", "none")


def play(
    layout: Annotated[str, typer.Option(help=common.LAYOUT_HELP)] = "random-16",
    policy: Annotated[
        str | None, typer.Option(help=f"Watch instead of driving: {POLICIES_HELP}")
    ] = None,
    filter: Annotated[
        list[str] | None,
        typer.Option(help=f"{FILTERS_HELP} With a policy, several run side by side."),
    ] = None,
    shield: Annotated[
        bool, typer.Option("--shield/--no-shield", help="Start with the shield on or off.")
    ] = True,
    robot: common.RobotOption = "default",
    seed: common.Seed = 0,
    start: common.Start = None,
    goal: common.Goal = None,
    max_steps: Annotated[int | None, typer.Option(min=1, help="Truncate the episode here.")] = None,
    replay: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A `dacbf bench` folder to replay from.")
    ] = None,
    episode: Annotated[int | None, typer.Option(help="The number in its episodes.csv.")] = None,
    record: Annotated[
        Path | None, typer.Option(help="Save a .gif or .mp4. Needs no display, unless you drive.")
    ] = None,
    speed: Annotated[float, typer.Option(help="Times real time.")] = 1.0,
    sensing: Annotated[str, typer.Option(help=SENSING_HELP)] = "map",
    velocity_error: common.VelocityError = None,
    give_way: Annotated[
        bool, typer.Option("--give-way", help="Let a standing robot move out of people's way.")
    ] = False,
    keep_path: common.KeepPath = False,
    berth: common.Berth = None,
) -> None:
    """Drive with the arrow keys and try to crash, watch a policy, or replay a benchmark episode."""
    from dacbf_gym import play as player

    if (replay is None) != (episode is None):
        raise InputError("--replay DIR and --episode N go together")
    driving, stored, names = policy is None and replay is None, None, filter or ["da-cbf"]
    if replay is not None and episode is not None:
        job, stored = player.stored_episode(replay, episode)
    else:
        if driving or (len(names) == 1 and record is None):
            names = [*names, *_CYCLE]
        chosen: dict[str, Any] = {
            "layouts": (layout,),
            "robots": (robot,),
            "policies": (policy or "goal",),
            "filters": tuple(names),
        }
        chosen["filter"] = common.given_options(
            velocity_error=velocity_error, give_way=give_way, keep_path=keep_path, berth=berth
        )
        limit = max_steps or (10**9 if driving else None)
        job = Job(
            Suite(
                **chosen,
                shield=(shield,),
                episodes=1,
                seed=seed,
                max_steps=limit,
                sensing=sensing,
                **common.task_options(start, goal),
            )
        )
    job.prepare()
    if not driving and (record is not None or len(filter or ()) > 1):
        episodes = player.side_by_side(job, record, speed)
    else:
        episodes = player.interact(job, () if replay else job.suite.filters, driving, record, speed)

    for ended in (e for e in episodes if e.outcome):
        row = ended.measure()
        kind = f" ({row['contact']})" if row.get("contact", "none") != "none" else ""
        ending = f"{row['outcome']}{kind} after {row['time']:g} s"
        common.say(f"{ended.cell.filter}: {ending}, least gap {row['min_clearance']:.4f} m")
        if stored is not None:
            if not same_episode(stored, row):
                own = job.runs_users_code(ended.cell)
                cause = "a plug-in has changed, or keeps state" if own else "the machine differs"
                raise InputError(f"{difference(stored, row)}; most likely {cause}")
            exact = all(stored[key] in (row[key], None) for key in COMPARED)
            common.say(
                f"This matches the recorded episode {'exactly' if exact else 'but for rounding'}."
            )
    if record is not None:
        common.say(f"Saved {record}")
