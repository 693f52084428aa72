"""The page and the figure of `rivals.py`. Every verdict is worded from the episodes."""

from pathlib import Path

import numpy as np

from dacbf_gym.files.figures import COLOURS, figure_file
from dacbf_gym.harness.inference import mean_of_clusters, median_of_clusters, paired_difference
from dacbf_gym.harness.report.plots import MOSTLY, mark, point
from dacbf_gym.harness.report.tables import (
    TextTable,
    centimetres,
    figure,
    plus_minus,
    with_interval,
)
from dacbf_gym.harness.rivals.catalogue import RIVALS, searches

OURS = "da-cbf"
NEAR, CHEAP = 0.3, 100.0
"""The aim against those that are told the goal: within so many seconds, and so many times cheaper."""
LOOK_AHEAD_SECONDS = 25 * 60
"""The CPU time that went into the look-ahead's constants. It is an estimate, which no command repeats."""


def kind(row: dict) -> str:
    return row["filter"].partition(":")[0]


def label(row: dict) -> str:
    return ", ".join([row["filter"], *(f"{k}={v:g}" for k, v in row["options"].items())])


def column(row: dict, key: str, count: int | None = None) -> np.ndarray:
    """Of the first `count` episodes; NaN for those that missed the goal."""
    episodes = row["episodes"][:count]
    return np.array([e[key] if e["outcome"] == "goal" else np.nan for e in episodes], float)


def share(row: dict, outcome: str) -> float:
    return float(np.mean([episode["outcome"] == outcome for episode in row["episodes"]]))


def centres(row: dict) -> tuple[dict, dict]:
    """The mean time lost and the median least clearance of its arrivals."""
    lost, clearance = column(row, "lost"), column(row, "clearance")
    arrived = np.flatnonzero(np.isfinite(lost))
    return mean_of_clusters(lost[arrived], arrived), median_of_clusters(clearance[arrived], arrived)


def at_same_clearance(ours: list[dict], rival: dict) -> dict | None:
    """Our time lost less the rival's, seed by seed, at the rival's median clearance.

    Ours is interpolated between the two of our settings that lie either side of it. If all keep
    more room, it is the nearest's; if none keeps as much, there is no answer. A setting does not
    count if it often misses the goal, or if another is both roomier and faster.
    """
    count, wanted = len(rival["episodes"]), centres(rival)[1]["median"]
    points = [
        (np.nanmedian(column(row, "clearance", count)), column(row, "lost", count))
        for row in ours
        if share(row, "goal") >= MOSTLY
    ]
    front: list[tuple] = []
    for room, lost in sorted(points, key=lambda point: -point[0]):
        if not front or np.nanmean(lost) < np.nanmean(front[-1][1]):
            front.append((room, lost))
    if not (above := [each for each in front if each[0] >= wanted]):
        return None
    (room, lost), below = above[-1], front[len(above) :]
    if below:
        weight = (room - wanted) / (room - below[0][0])
        lost = (1.0 - weight) * lost + weight * below[0][1]
    differences = lost - column(rival, "lost")
    return paired_difference(differences[np.isfinite(differences)])


def standing(rows: list[dict], rival: dict) -> tuple[str, dict | None]:
    """Whether the aim is "met", "missed" or "open" against this row, or whether the row is "out"
    for missing its goals; and the difference in time."""
    if share(rival, "goal") < MOSTLY:
        return "out", None
    ours = [row for row in rows if (row["filter"], row["shield"]) == (OURS, rival["shield"])]
    if (found := at_same_clearance(ours, rival)) is None:
        return "missed", None
    allowed = NEAR * rival["told_goal"]
    if found["low"] is None or found["low"] <= allowed < found["high"]:
        return "open", found
    return "met" if found["high"] <= allowed else "missed", found


def _against(row: dict, state: str, found: dict | None) -> str:
    name = f"`{label(row)}`"
    if state == "out":
        return f"{name} reaches only {share(row, 'goal'):.0%} of its goals"
    room = f"{centimetres(centres(row)[1], False)} cm"
    if found is None:
        return f"{name} keeps {room}, which none of our settings does while it reaches its goals"
    return f"{with_interval(found, 'difference', 2, 1.0)} s against {name} at {room}"


def _aim(rows: list[dict], told_goal: bool, aim: str) -> str:
    rivals = [
        r for r in rows if r["shield"] and r["filter"] != OURS and r["told_goal"] == told_goal
    ]
    found = [(row, *standing(rows, row)) for row in rivals]
    states = {state for _, state, _ in found} - {"out"}
    word = "missed" if "missed" in states else "met" if states == {"met"} else "not settled"
    return f"- **{aim}: {word}.** {'; '.join(_against(*each) for each in found)}."


def cost_ratios(study: dict, name: str) -> tuple[float, float]:
    """To ours: of a call, and of a control step."""
    own, ours = study["costs"][name], study["costs"][OURS]["seconds"]
    return own["seconds"] / ours, own["seconds"] / own["period"] / ours


def _cost_aim(study: dict) -> str:
    names = dict.fromkeys(kind(row) for row in study["rows"] if row["told_goal"])
    calls, steps = zip(*(cost_ratios(study, name) for name in names), strict=True)
    word = "missed" if min(calls) < CHEAP else "met" if min(steps) >= CHEAP else "met per call only"
    told = "; ".join(
        f"a call of `{name}` costs {call:,.0f} of ours, or {step:,.0f} per control step"
        for name, call, step in zip(names, calls, steps, strict=True)
    )
    return f"- **At a hundredth of their cost: {word}.** {told[0].upper()}{told[1:]}."


def _caveat(study: dict) -> str:
    """How the rivals' searches compare with ours, for the gains and the look-ahead together."""
    ours = study["our_budget"]["cpu_seconds"] + LOOK_AHEAD_SECONDS
    shares = [each["cpu_seconds"] / ours for name in RIVALS for each in searches()[name]]
    return (
        f"Each [search](#tuning) for a rival's settings had {min(shares):.0%} to {max(shares):.0%} "
        "of the CPU time that tuned our gains and our look-ahead."
        + " **The budgets are not equal, and a longer search may make a rival better than shown.**"
        * (min(shares) < 1.0)
    )


def _budget_table(study: dict) -> TextTable:
    ours = study["our_budget"]
    episodes, minutes = round(ours["episodes"], -3), ours["cpu_seconds"] / 60
    lines = [
        [f"{OURS}, the gains", "any", f"about {episodes:,.0f}", f"about {minutes:.1f}"],
        [f"{OURS}, the look-ahead", "any", "not counted", f"about {LOOK_AHEAD_SECONDS / 60:.0f}"],
    ]
    lines += [
        [name, f"{each['berth']:g}", f"{each['episodes']:,}", figure(each["cpu_seconds"] / 60, 1)]
        for name in RIVALS
        for each in searches()[name]
    ]
    return TextTable(["search for", "berth m", "episodes", "CPU-minutes"], lines, 1, [0, 1])


def _table(study: dict, shield: bool) -> TextTable:
    rows, lines = [row for row in study["rows"] if row["shield"] == shield], []
    for row in rows:
        (lost, clearance), count = centres(row), len(row["episodes"])
        found = None if row["filter"] == OURS else standing(rows, row)[1]
        lines.append(
            [
                label(row),
                "goal" if row["told_goal"] else "request",
                f"{round(count * share(row, 'goal'))}/{count}",
                str(round(count * share(row, "collision"))),
                plus_minus(lost),
                centimetres(clearance),
                with_interval(found, "difference", 2, 1.0) if found else "-",
                figure(row["empty_road"]),
            ]
        )
    header = ["filter", "is told", "goals", "collisions", "time lost s", "clearance cm"]
    header += ["ours less theirs s", "lost on an empty road s"]
    return TextTable(header, lines, 2, [0])


def _cost_table(study: dict) -> TextTable:
    lines = [
        [name, figure(own["seconds"], 1, 1e6), str(own["period"])]
        + [f"{ratio:,.1f}" for ratio in cost_ratios(study, name)]
        for name, own in study["costs"].items()
    ]
    header = ["filter", "CPU µs per call", "steps per call", "call / ours", "step / ours"]
    return TextTable(header, lines, 1, [0])


def page(study: dict) -> list[str | TextTable]:
    rows, counts = study["rows"], [len(row["episodes"]) for row in study["rows"]]
    gained = [-row["empty_road"] for row in rows if row["told_goal"] and row["empty_road"]]
    return [
        f"The default robot under `goal`, on `random-16` layouts from seed {study['seed']:,} on, which "
        f"no search has used (`--episodes {max(counts)} --slow-episodes {min(counts)}`). "
        "Time lost is the mean time to the goal less that of `goal` on an empty "
        "road. Clearance is the median of an episode's least. Both are over the episodes that "
        "arrived, with 95% intervals. [The manual](../../docs/benchmarks.md#rivals) describes the rivals.",
        "## Verdict",
        "All have the shield here. Each figure is our time lost less the rival's, on the same seeds "
        "and at the rival's clearance, so a positive one is our loss. An aim is met or missed only "
        "where the interval says so, or missed where we cannot keep the rival's clearance.",
        "\n".join(
            [
                _aim(rows, False, "No rival that sees only the request loses less time"),
                _aim(rows, True, f"Within {NEAR:g} s of those that are told the goal"),
                _cost_aim(study),
            ]
        ),
        f"Those that are told the goal also ignore the policy's gentle start and finish, which gains "
        f"them up to {max(gained, default=0.0):.2f} s on an empty road. That is part of their lead.",
        _caveat(study),
        "`fixed-best` has our look-ahead too, so it shows what the adaptive gains add. It is run at "
        "the default berth only.",
        "![Time lost against median least clearance](rivals.png)",
        "## With the shield",
        _table(study, True),
        "## Without the shield",
        _table(study, False),
        "Our time at a rival's clearance is interpolated between our two settings either side of it, "
        "on the rival's seeds. Where all of ours keep more room, it is that of the nearest. Settings "
        f"that reach under {MOSTLY:.0%} of their goals are not compared, nor is one of ours if another "
        "is both roomier and faster. The interval takes the clearances to be exact.",
        "## Cost",
        "The mean CPU time of a call from Python, over the calls of three episodes, in one process. "
        "Ours includes the shield, and a planner's does not. A planner that is called less often "
        "holds its input in between. MPPI runs on one CPU thread, and would be faster on a GPU. "
        f"The planners ran on {' and '.join(study['peers'])}.",
        _cost_table(study),
        "## Tuning",
        "`python benchmarks/rivals.py tune` runs the evolution strategy of our own search, on other "
        "`random-16` layouts, with the shield off in every other generation. It starts from settings "
        "that were chosen by trial. The cost is the time lost, with our search's "
        "prices for not arriving and for colliding, and a price for passing nearer than the berth. "
        "A search keeps its start if that does better on fresh layouts than what it found. "
        "A berth with no search of its own takes the nearest's settings. `--scale N` spends N times "
        "as much. The shield alone has nothing to tune, and `fixed-best` is "
        "[tuned as always](../../docs/benchmarks.md#policies-and-filters).",
        _budget_table(study),
        "The first row is the search for the gains' schedule for this robot, reckoned from ten of its "
        "trials. Its episodes run in compiled code, and so cost far less each. The second is an "
        "estimate of the search for the look-ahead's constants, which `fixed-best` shares and no "
        "command repeats. No row counts the trials that shaped a method, nor our predictor's training.",
        f"The episodes on this page took {sum(row['cpu_seconds'] for row in rows) / 60:.1f} CPU-minutes.",
    ]


def plot(study: dict, path: Path) -> None:
    rows = [row for row in study["rows"] if share(row, "goal") >= MOSTLY]
    kinds = list(dict.fromkeys(map(kind, rows)))
    with figure_file(path, 1, 2, (4.2, 3.2), sharex=True, sharey=True) as axes:
        for ax, shield in zip(axes.flat, (True, False), strict=True):
            for name, colour, marker in zip(kinds, COLOURS, "osD^vP", strict=False):
                own = [row for row in rows if (kind(row), row["shield"]) == (name, shield)]
                places = sorted(
                    (point(clearance, "median", 100.0), point(lost, "mean"))
                    for lost, clearance in map(centres, own)
                )
                told = any(row["told_goal"] for row in rows if kind(row) == name)
                look = {"color": colour, "marker": marker}
                line = [x[0] for x, _ in places], [y[0] for _, y in places]
                text = f"{name}, told the goal" if told else name
                ax.plot(*line, "--" if told else "-", markersize=4, label=text, **look)
                for place in places:
                    mark(ax, *place, **look)
            title = f"shield {'on' if shield else 'off'}"
            ax.set(title=title, xlabel="median least clearance (cm)")
        axes[0, 0].set(ylabel="mean time lost (s)", xlim=(0.0, None))
        handles = axes[0, 0].get_legend_handles_labels()
        axes[0, 0].figure.legend(*handles, loc="outside lower center", ncols=5)
