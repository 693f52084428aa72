"""The tables and the figure of `rl.py`. `trials` has a list of seeds for each method."""

import numpy as np
from common import publish

from dacbf_gym.files.figures import COLOURS, figure_file, plain_log_axis
from dacbf_gym.harness.report.tables import TextTable, with_interval
from dacbf_gym.harness.statistics import mean_interval

NO_FILTER = "none|False"
LONGER = 2.5
"""How many times as long the recipes of the shipped policies train."""
WINDOW = 200
"""The training episodes over which a share of goals is taken."""
_MARKERS = {"plain": "o", "penalty": "s", "pull": "^"}
_LINES = {"plain": "-", "penalty": "--", "pull": ":"}
_FAMILIES = dict(zip(("da-cbf", "no filter", "fixed-best", "Lagrangian"), COLOURS, strict=False))


def interval(values, digits: int = 1, within: tuple = (-np.inf, np.inf)) -> str:
    """The mean over seeds with its 95% interval, or a dash if a seed has no value."""
    if None in (values := list(values)) or np.isnan(values).any():
        return "-"
    entry = {key: np.clip(value, *within) for key, value in mean_interval(values).items()}
    return with_interval(entry, "mean", digits, 1.0)


def column(seeds: list[dict], measure: str, under: str = "", driver: str = "runs") -> np.ndarray:
    """A measure for each seed, by default under the filter that it was trained with."""
    own = [trial["own"].replace("none|True", NO_FILTER) for trial in seeds]
    runs = (trial[driver][under or key] for trial, key in zip(seeds, own, strict=True))
    return np.array([run[measure] for run in runs], float) * (100 if measure == "success" else 1)


def goals(seeds: list[dict], under: str = "", driver: str = "runs") -> str:
    return interval(column(seeds, "success", under, driver), within=(0, 100))


def suffered(seeds: list[dict]) -> np.ndarray:
    return np.array([sum(row[4] for row in trial["log"]) for trial in seeds], float)


def learning_curve(log: list) -> tuple[np.ndarray, np.ndarray]:
    """Thousands of steps, and the percentage of goals in the `WINDOW` episodes up to each."""
    step, success = np.reshape(log, (-1, 5))[:, (0, 3)].T
    sums = np.cumsum(np.append(np.zeros(WINDOW), success))
    return step / 1000, 100 * (sums[WINDOW:] - sums[:-WINDOW]) / WINDOW


def steps_to_learn(seeds: list[dict]) -> np.ndarray:
    curves = (learning_curve(trial["log"]) for trial in seeds)
    return np.array([next(iter(steps[share >= 90]), np.nan) for steps, share in curves])


def training_table(trials: dict) -> TextTable:
    header = ["trained with", "collisions in training", "thousand steps to 90% goals"]
    header += ["goals %", "time s", "goals %, no filter", "slowest run, s"]
    rows = [
        [
            name,
            interval(suffered(seeds), 0, (0, np.inf)),
            interval(steps_to_learn(seeds), 0),
            goals(seeds),
            interval(column(seeds, "time"), 2),
            goals(seeds, NO_FILTER),
            f"{max(trial['seconds'] for trial in seeds):.0f}",
        ]
        for name, seeds in trials.items()
    ]
    return TextTable(header, rows)


def label(key: str) -> str:
    return (
        "no filter"
        if key == NO_FILTER
        else key.replace("|True", "").replace("|False", ", no shield")
    )


def cross_table(trials: dict) -> TextTable:
    keys = list(next(iter(trials.values()))[0]["runs"])
    rows = [
        [name, *(f"{goals(seeds, k)} / {column(seeds, 'collisions', k).sum():.0f}" for k in keys)]
        for name, seeds in trials.items()
    ]
    return TextTable(["trained with", *map(label, keys)], rows)


def adaptation_table(trials: dict) -> TextTable:
    measures = {
        "thousand steps to 90% goals": (steps_to_learn, 0),
        "goals %, own filter": (lambda seeds: column(seeds, "success"), 1),
        "goals %, no filter": (lambda seeds: column(seeds, "success", NO_FILTER), 1),
        "time s, own filter": (lambda seeds: column(seeds, "time"), 2),
        "time s, both under da-cbf": (lambda seeds: column(seeds, "time", "da-cbf|True"), 2),
    }
    rows = []
    for way in (way for way in _MARKERS if f"da-cbf, {way}" in trials):
        ours, fixed = trials[f"da-cbf, {way}"], trials[f"fixed-best, {way}"]
        rows.append([way, *(interval(f(ours) - f(fixed), n) for f, n in measures.values())])
    return TextTable(["training", *measures], rows)


def forest_table(seeds: list[dict]) -> TextTable:
    rows = [
        [
            name,
            label(key),
            goals(seeds, key, driver),
            f"{column(seeds, 'collisions', key, driver).sum():.0f}",
        ]
        for name, driver in (("goal", "goal"), ("trained, lidar", "runs"))
        for key in seeds[0]["runs"]
    ]
    for key in seeds[0]["runs"]:
        gain = column(seeds, "success", key) - column(seeds, "success", key, "goal")
        rows.append(["trained less goal, seed by seed", label(key), interval(gain), ""])
    return TextTable(["policy", "run under", "goals %", "collisions"], rows, 2)


def draw(trials: dict, path) -> None:
    with figure_file(path, 1, 3, (4.0, 3.6)) as ((own, bare, curves),):
        for place, (name, seeds) in enumerate(trials.items()):
            family, _, way = name.partition(", ")
            style = {"color": _FAMILIES[family], "marker": _MARKERS.get(way, "D")}
            # Runs without a collision are spread over a band, or they would hide each other.
            x = np.where(suffered(seeds) > 0, suffered(seeds), -1.9 + 1.8 * place / len(trials))
            for ax, under in ((own, ""), (bare, NO_FILTER)):
                y = column(seeds, "success", under)
                spread = mean_interval(y)
                half = np.nan_to_num(spread["high"] - spread["mean"])
                ax.plot(x, y, ".", color=style["color"], alpha=0.35, markersize=4)
                ax.errorbar(x.mean(), y.mean(), half, linestyle="", label=name, **style)
            if way in ("", *_LINES) and all(trial["log"] for trial in seeds):
                each = [learning_curve(trial["log"]) for trial in seeds]
                grid = np.linspace(0, max(steps[-1] for steps, _ in each), 100)
                mean = np.mean([np.interp(grid, *curve) for curve in each], axis=0)
                curves.plot(grid, mean, _LINES.get(way, "-"), color=style["color"], label=name)
        most = max(1000.0, *(suffered(seeds).max() for seeds in trials.values()))
        for ax, title in ((own, "Run as it was trained"), (bare, "Run without any filter")):
            ax.set_xscale("symlog", linthresh=2.0, linscale=1.3)
            ax.axvspan(-2.0, 0.0, color="0.94", zorder=0)
            plain_log_axis(ax.xaxis, (-1, 1, 10, 100, 1000))
            ax.set_xticklabels(["0 (spread out)", "1", "10", "100", "1000"])
            ax.set(xlim=(-2.0, 2.0 * most), title=title, xlabel="collisions suffered in training")
            ax.set_ylabel("unseen goals reached (%)")
            ax.set_ylim(top=100 + 0.03 * (100 - ax.get_ylim()[0]))
        bare.legend(loc="center right")
        curves.set(title="In training", xlabel="thousand steps", ylabel="goals reached (%)")
        curves.legend(loc="upper left", fontsize=7, handlelength=1.6)


def write(options, trials: dict, tuning: list[tuple], speeds: list[dict]) -> None:
    trials = dict(trials)
    forest, count = trials.pop("forest", None), len(trials["no filter"])
    longer = {name: trials.pop(name) for name in list(trials) if name.endswith("longer")}
    longer = {f"{name} ({len(seeds)} seeds)": seeds for name, seeds in longer.items() if seeds}
    draw(trials, options.results / "rl.png")
    parts = [
        f"The algorithm is `{options.algorithm}`, trained on `random-16` for {options.steps:,} decisions of 0.25 s. "
        f"{count} of {options.seeds} seeds are finished. Cells give the mean over those seeds, with Student's 95% "
        f"interval. Each final, deterministic policy is run on {options.episodes} unseen layouts, which differ "
        "between seeds and are the same for all methods. A filter has its shield on unless it says otherwise. "
        "[The manual](../../docs/rl.md) explains the methods.",
        "![Goals against collisions in training, and learning curves](rl.png)",
        "Every training behind a filter had the shield on, so its zero is the shield's guarantee, and says nothing "
        "about the gains.",
        f"## Training\n\nSteps are counted until 90% of the last {WINDOW} training episodes reached the goal; a dash "
        "means that a seed never got there. The curves dip where the robots that have not yet arrived all run out of "
        "time together. "
        "Goals and the time to them are under the training's filter, unless the column says otherwise. A run's "
        "seconds are processor time.",
        training_table(trials),
        "## Trained with one filter, run under another\n\nEach cell has the goals in %, and then the collisions "
        f"in all {count * options.episodes:,} episodes.",
        cross_table(trials),
        "## Does adaptation help learning?\n\nTrained behind `da-cbf`, less trained behind `fixed-best`, seed by "
        "seed. The intervals do not allow for the number of comparisons.",
        adaptation_table(trials),
    ]
    if longer:
        parts += [
            f"## Trained for longer\n\nTwo of the methods for {round(LONGER * options.steps):,} decisions, on the same "
            "seeds and layouts. Compare them with each other, and not with the rows above. They were added "
            "after those were seen. The penalty is not the tuned one but `rl-safe`'s, 0.15: with 0.05, a longer "
            "training still left the policy relying on the filter.",
            training_table(longer),
            cross_table(longer),
        ]
    if forest:
        parts += [
            "## Where heading for the goal is not enough\n\nA lidar policy is trained on 500 layouts of `forest:0.8` "
            f"behind `da-cbf`, for {options.forest_steps:,} decisions of 0.5 s, with {suffered(forest).sum():.0f} "
            f"collisions in all. The slowest run took {max(trial['seconds'] for trial in forest):.0f} s. Each is run "
            f"on {forest[0]['episodes']} unseen layouts, and `goal` on the same. Finished seeds: {len(forest)}.",
            forest_table(forest),
        ]
    if speeds:
        bare, filtered = (np.array([run[key] for run in speeds]) for key in ("none", "da-cbf"))
        cells = interval(bare, 0), interval(filtered, 0), interval(100 * filtered / bare)
        parts += [
            "## Speed\n\nDecisions per second of processor time, updates included. Two new trainings take turns "
            f"for their first 20 rollouts. Finished seeds: {len(speeds)}.",
            TextTable(["no filter", "behind da-cbf", "share kept, %"], [cells], 0),
        ]
    rows = [
        [name, weight, f"{value:g}", f"{100 * score:.1f}", "chosen" * chosen]
        for name, weight, value, score, chosen in tuning
    ]
    parts += [
        "## Tuning\n\nEach method with a weight of its own tried three values, on a seed and on layouts that are "
        "not reported above. The score is the mean of the goals behind the training's filter and behind none. "
        "`da-cbf` takes the weights that were chosen behind `fixed-best`.",
        TextTable(["method", "weight", "value", "score %", ""], rows, 2),
    ]
    publish(options, "rl", "Reinforcement learning", *parts)
