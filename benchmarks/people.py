"""Crossings among recorded people and simulated crowds: DA-CBF, tuned constant gains, and ORCA.

Give the folder that holds UCY's zara01.txt and zara02.txt. It needs the `crowd` extra.
"""

import itertools
from pathlib import Path

import numpy as np
from common import arguments, cached_map, publish
from people_drives import LIMIT, PRICE, Orca, cost, drive, scenes

from dacbf_gym import Lidar, Robot, SafetyFilter
from dacbf_gym.harness.inference import compare_rates, compare_times
from dacbf_gym.harness.report.tables import TextTable, figure, with_interval
from dacbf_gym.harness.statistics import rate

NIMBLE = "a_max=2,w_max=1.5,v_max=1.5"
TUNING_SEED = 1_000_000
TUNED_ON = {"zara02": "zara01", "crowd": "crowd", "polite-crowd": "crowd"}
FILES: dict[str, Path] = {}
ERRORS = (0.0, 0.25, 0.5, 1.0, 2.0)
GRIDS = {
    "fixed-best": [*itertools.combinations_with_replacement((1.0, 1.7, 3.0, 5.0, 9.0, 20.0), 2)],
    "ORCA": [*itertools.product((1.5, 3.0, 6.0), (0.15, 0.35, 0.6), (0.15, 0.4))],
}
VARIANTS = {
    "plain": {},
    "no steer assist": {"steer_assist": False},
    "lidar": {"sensing": "lidar"},
    "lidar all round": {"sensing": Lidar(fov=2.0 * np.pi)},
    **{f"error {error:g}": {"velocity_error": error} for error in ERRORS},
}
SETTINGS = {
    "on": (True, "plain"),
    "off": (False, "plain"),
    "on, no steer assist": (True, "no steer assist"),
}


def _scenes(name, first, count):
    return scenes(FILES.get(name, name), first, count)


def _drive(layouts, robot, driver, shield, numbers, **options):
    robot = Robot.parse(robot)
    if driver == "none":
        return drive(layouts, robot, None)
    if driver == "da-cbf":
        return drive(layouts, robot, shield=shield, **options)
    if driver == "fixed-best":
        return drive(layouts, robot, SafetyFilter.fixed, gamma=numbers, shield=shield, **options)
    idle = {"gamma": 20.0, "steer_assist": False}  # at 1 / Δt, the barrier leaves it to the shield
    return drive(layouts, robot, SafetyFilter.fixed if shield else None, Orca(*numbers), **idle)


def tuned(scene, robot, driver, shield, variant, count):
    """The whole grid on a quarter of the tuning seeds, and its best four on all."""
    layouts = _scenes(scene, TUNING_SEED, count)

    def cost_on(part):
        return lambda numbers: cost(
            _drive(part, robot, driver, shield, numbers, **VARIANTS[variant])
        )

    return min(sorted(GRIDS[driver], key=cost_on(layouts[: count // 4]))[:4], key=cost_on(layouts))


def crossings(scene, robot, driver, shield, variant, count, *numbers):
    found = _drive(_scenes(scene, 0, count), robot, driver, shield, numbers, **VARIANTS[variant])
    return {name: values.round(6).tolist() for name, values in found.items()}


def run(options, scene, robot, driver, shield, variant="plain", share=1.0):
    """The crossings of one setting, and the numbers that were tuned for it."""
    numbers = ()
    if driver in GRIDS:
        task = TUNED_ON[scene], robot, driver, shield, variant, options.tuning
        numbers = cached_map(tuned, [task], options)[0]
    task = scene, robot, driver, shield, variant, round(options.episodes * share), *numbers
    found = cached_map(crossings, [task], options)[0]
    return {name: np.array(values) for name, values in found.items()}, numbers


def cells(found, shielded):
    """A crossing counts under the first of moving, appeared and standing that happened in it."""
    moving, sudden, arrived = found["moving"] > 0, found["sudden"] > 0, found["arrived"] > 0
    kinds = moving, (found["standing"] > 0) & ~moving & ~sudden, sudden & ~moving
    return [
        str(len(moving)),
        with_interval(rate(int(found["untouched"].sum()), len(moving)), "rate"),
        *(str(kind.sum()) for kind in kinds),
        str((~arrived).sum()),
        figure(found["time"][arrived].mean() if arrived.any() else None),
        figure(found["promised"].sum() / found["time"].sum(), 1, 100) if shielded else "-",
        f"{found['unwarned'].sum():.0f}" if shielded else "-",
    ]


def paired(ours, theirs):
    untouched = compare_rates(ours["untouched"] > 0, theirs["untouched"] > 0)
    time = compare_times((ours["time"] - theirs["time"])[ours["arrived"] * theirs["arrived"] > 0])
    return [
        with_interval(untouched, "difference"),
        f"{untouched['p']:.2g}",
        with_interval(time, "difference", 2, 1.0),
        f"{time['p']:.2g}",
    ]


def main():
    options = arguments(__doc__, "recordings", episodes=500, tuning=240)
    FILES.update({name: options.recordings / f"{name}.txt" for name in ("zara01", "zara02")})
    head = ["n", "untouched %", "moving", "standing", "appeared", "not arrived", "time s"]
    head += ["promised %", "unwarned"]
    variants = []
    for robot, variant, share in (
        *itertools.product((NIMBLE, "default"), list(VARIANTS)[-len(ERRORS) :], [1.0]),
        (NIMBLE, "lidar", 0.1),
        (NIMBLE, "lidar all round", 0.1),
    ):
        found = run(options, "zara02", robot, "da-cbf", True, variant, share)[0]
        name = variant.replace("error", "velocity error")
        variants.append(["nimble" if robot == NIMBLE else robot, name, *cells(found, True)])
    rows, pairs = [], []
    for scene, robot, settings, share in (
        ("zara02", NIMBLE, SETTINGS, 1.0),
        ("crowd", NIMBLE, SETTINGS, 1.0),
        ("polite-crowd", NIMBLE, ["on"], 0.3),
        ("zara02", "default", ["on"], 1.0),
    ):
        place = [scene, "nimble" if robot == NIMBLE else robot]
        found = run(options, scene, robot, "none", False, share=share)[0]
        rows.append([*place, "no filter", "off", *cells(found, False)])
        for word in settings:
            (shield, variant), results = SETTINGS[word], {}
            rivals = ["ORCA"] * (variant == "plain") + ["fixed-best"]
            for driver in (*rivals, "da-cbf"):
                found, numbers = run(options, scene, robot, driver, shield, variant, share)
                name = driver + f" ({', '.join(f'{x:g}' for x in numbers)})" * bool(numbers)
                results[driver] = found
                rows.append([*place, name, word, *cells(found, shield)])
            pairs += [[*place, rival, word, *paired(found, results[rival])] for rival in rivals]

    publish(
        options,
        "people",
        "Among people",
        "It takes the folder of the UCY recordings zara01 and zara02, annotated by Lerner, "
        "Chrysanthou and Lischinski (Crowds by Example, Computer Graphics Forum 26(3), 2007). "
        f"The nimble robot is `{NIMBLE}`. The filters run under the `goal` policy, with "
        "`velocity_error=0.5`. A crossing goes on after a contact, for up to "
        f"{LIMIT:g} s. *Untouched* crossings arrive with no contact of any kind; brackets are 95% "
        "intervals. The others count under the first that applies of *moving*, *appeared* and "
        "*standing*. *Time* is the mean over all that arrive. *Promised* is the share of steps with "
        "`guaranteed`, and *unwarned* counts contacts while moving in such a step.",
        f"`fixed-best` (γ0, γ1) and ORCA (horizon, margin, response) are tuned for each robot and "
        f"setting on {options.tuning} other seeds, of zara01 or of `crowd`, for the least "
        f"time plus {PRICE:g} s for each crossing that is not untouched. ORCA is pyrvo's, and drives "
        "in place of `goal`; with the shield, it has a barrier at γ = 20 and no steer assist.",
        TextTable(["scene", "robot", "driver", "shield", *head], rows, 4),
        "## DA-CBF less its rival, seed by seed",
        TextTable(
            ["scene", "robot", "rival", "shield", "untouched, points", "p", "time s", "p"], pairs, 4
        ),
        "## DA-CBF with the shield on zara02, by what it allows for",
        "With a lidar it sees a scan alone, and allows for a top speed of 2 m/s. The default lidar "
        "covers 270°, and so promises nothing.",
        TextTable(["robot", "setting", *head], variants, 2),
    )


if __name__ == "__main__":
    main()
