"""A million hostile episodes against the shield's promise. About fifteen minutes of processor time.

The robot's motion, its noise and the test for contact are written here and in soak_worlds.py, and share no code
with the filter. The status is 1 if an episode collides after any of its steps was guaranteed.
"""

import collections
import sys
import warnings
from dataclasses import replace

import numpy as np
from soak_worlds import WORLDS, log_uniform, survey

from dacbf_gym import (
    BlindSpotWarning,
    InputError,
    Robot,
    SafetyFilter,
    load_predictor,
    required_margin,
)
from dacbf_gym.adaptation.rule import GainRule
from dacbf_gym.control.records import Command, Seen
from dacbf_gym.filters.optimal_decay import OptimalDecayFilter
from dacbf_gym.harness.filters import with_random_weights

MODES = ("no noise", "noise bounds", "required_margin", "both")
"""What the filter is told. A wrapper that is given `required_margin` passes on both."""
SHARES = {
    "discs": 540,
    "walls and polygons": 220,
    "maps": 80,
    "hunters": 150,
    "scans": 8,
    "scans of hunters": 2,
}
"""Of a thousand episodes. One with scans takes twenty times as long as one with discs."""


def draw_filter(rng, mode: str, world: str, learnt: bool):
    """A filter for a random robot, Δt and delay, and the true bounds on its noise."""
    while True:
        robot = Robot(*log_uniform(rng, (0.08, 0.15, 0.3, 0.2), (0.6, 5.0, 5.0, 3.0)))
        dt, delay = float(log_uniform(rng, 0.01, 0.2)), int(rng.choice([0, 0, 1, 2, 3, 6]))
        if robot.v_max / (robot.a_max * dt) > 100:
            continue  # one stop would outlast the episode
        noise = log_uniform(rng, (0.002, 0.01), (0.08, 0.5)) * (rng.random(2) < 0.8)
        position, actuator = (0.0, 0.0) if mode == "no noise" else noise.tolist()
        if rng.random() < 0.3:
            robot, actuator = replace(robot, v_min=-robot.v_max * rng.uniform(0.2, 1.0)), 0.0
        options = {"position_noise": position, "actuator_noise": actuator}
        try:
            if mode in ("required_margin", "both"):
                margin = {"margin": required_margin(robot, dt, position, actuator, delay)}
                options = options | margin if mode == "both" else margin
                if "hunters" in world:  # no distance makes up for a stop that lasts longer
                    options["actuator_noise"] = actuator
        except InputError:
            continue
        break
    options |= {"delay": delay, "steer_assist": bool(rng.random() < 0.7)}
    if rng.random() < 0.25:
        options["alpha_max"] = robot.w_max / log_uniform(rng, 0.05, 1.0)
    if "hunters" in world:
        options["velocity_error"] = robot.v_max * log_uniform(rng, 0.03, 1.0)
    gamma, kind = tuple(log_uniform(rng, 0.5, 100.0, 2)), rng.random()
    if learnt and kind < 0.08:
        predictor = load_predictor() if kind < 0.04 else with_random_weights(load_predictor())
        with warnings.catch_warnings(action="ignore"):
            safety = SafetyFilter.adaptive(robot, predictor, dt, **options)
    elif learnt and kind < 0.16:
        safety = OptimalDecayFilter(robot, dt, gamma, log_uniform(rng, 1e-3, 10.0), **options)
    elif learnt and kind < 0.24:
        safety = SafetyFilter(robot, dt, GainRule(gamma[0], 1.0, 3.0), **options)
    else:  # gains of 1,000 leave everything to the shield
        safety = SafetyFilter.fixed(robot, gamma if kind < 0.6 else 1000.0, dt, **options)
    return safety, position, actuator


def run_group(
    seed: int, count: int = 1000, steps: int = 150, learnt: bool = True, kind: str = "discs"
) -> dict:
    """`count` episodes of one filter, each with its own scene, start, policy and kind of noise."""
    rng, mode = np.random.default_rng([seed, 11]), MODES[seed % len(MODES)]
    safety, position_noise, actuator_noise = draw_filter(rng, mode, kind, learnt)
    robot, dt = safety.robot, safety.dt
    limits = np.array([robot.a_max, robot.w_max])
    # Half of the filters work far from the origin; the others get their states as float32.
    origin, number = (1e6 + 3e6j, np.float64) if rng.random() < 0.5 else (150 + 50j, np.float32)
    world = WORLDS[kind](rng, safety, count, origin)
    world.noise = position_noise  # a scan's ranges are off by as much
    place, heading = np.full(count, origin), rng.uniform(-np.pi, np.pi, count)
    gear = np.where(rng.random(count) < 0.4 * (robot.v_min < 0.0), -1.0, 1.0)  # what it rams with
    speed = (gear * robot.v_max * rng.uniform(-0.5, 1.3, count).clip(0.0)).clip(
        robot.v_min, robot.v_max
    )
    policy, noise = rng.integers(4, size=count), rng.integers(5, size=count)
    graze, bias = rng.uniform(-1.1, 1.1, count), rng.choice([-1.0, 1.0], (count, 2))
    held, compass = rng.choice([-1.0, 1.0], (count, 2)), np.exp(1j * rng.uniform(0, 7, count))

    memories, pending = (
        safety.new_memory().repeat(count),
        Command.zeros(count, safety.options.delay),
    )
    watched = Seen.zeros(count, world.discs) if kind == "hunters" else None
    still, turning = np.zeros(world.a.shape, complex), np.zeros(count)
    under_way = collections.deque([np.zeros((count, 2))] * safety.options.delay)
    promised, hit, withdrawn, braking = np.zeros((4, count), bool)
    metres, closest = np.zeros(count), np.inf
    for _ in range(steps):
        forward = np.exp(1j * heading)
        target, size, _ = survey(world.a, world.b, world.radii, place, still)
        distance = np.maximum(np.abs(target), 1e-12)
        bearing, towards = np.angle(gear * target / forward), target / distance

        # Ram; aim at or just past the edge; hold random extremes; or ram, brake and spin by turns.
        held = np.where(rng.random((count, 2)) < 0.08, -held, held)
        edge = graze * np.arcsin(np.minimum((size + robot.radius) / distance, 1.0))
        turn = (bearing + edge * (policy == 1)) / (dt * robot.w_max)
        asked = np.column_stack(
            [np.where(policy < 2, gear, held[:, 0]), np.where(policy == 2, held[:, 1], turn)]
        )

        # Uniform; random extremes; a bias; the worst case; or the worst case that flips in a stop.
        extreme = np.exp(1j * rng.uniform(0, 2 * np.pi, count))
        uniform = extreme * np.sqrt(rng.random(count))
        offset = np.choose(
            noise, [uniform, extreme, compass, -towards, np.where(braking, towards, -towards)]
        )
        chance, worst = (
            rng.uniform(-1, 1, (count, 2)),
            np.column_stack([np.ones(count), np.sign(bearing)]),
        )
        error = np.choose(noise[:, None], [chance, np.sign(chance), bias, worst, worst])

        measured = place + position_noise * offset
        states = np.column_stack([measured.real, measured.imag, heading, speed])
        states = states.astype(number).astype(np.float64)
        with warnings.catch_warnings(action="ignore", category=BlindSpotWarning):
            scene = world.seen(states, place, forward)
        decided = safety.batch(
            memories, pending, states, asked.clip(-1, 1) * limits, *scene, hit, watched
        )
        withdrawn |= promised & ~hit & (decided["guaranteed"] == 0)
        promised |= decided["guaranteed"] > 0
        jerk, turning = np.abs(decided["w"] - turning)[~hit].max(initial=0.0) / dt, decided["w"]
        assert jerk <= (safety.options.alpha_max or np.inf) * (1.0 + 1e-9)
        braking = decided["shielded"] > 0
        sent = np.column_stack([decided["a"], decided["w"]]) / limits
        under_way.append(sent.astype(np.float32))  # as the wrappers send it
        a, w = ((under_way.popleft() + actuator_noise * error).clip(-1, 1) * limits).T

        length = np.where(hit, 0.0, speed * dt)
        gap = np.where(hit, np.inf, world.step(place, length * forward) - robot.radius)
        hit, metres = hit | (gap < 0.0), metres + np.abs(length) * promised
        closest = min(closest, gap.min(initial=np.inf, where=promised))
        place, heading = place + length * forward, heading + w * dt
        speed = (speed + a * dt).clip(robot.v_min, robot.v_max)
    counts = {"promised": promised, "broken": promised & hit, "withdrawn": withdrawn}
    counts |= {"unpromised hits": hit & ~promised, "metres": metres}
    totals = {name: values.sum().item() for name, values in counts.items()}
    return {"mode": mode, "world": kind, "episodes": count, "closest": float(closest)} | totals


def run_groups(kind: str, first: int, groups: int, count: int) -> list[dict]:
    return [run_group(seed, count, kind=kind) for seed in range(first, first + groups)]


def main() -> None:
    from common import arguments, cached_map, publish

    from dacbf_gym.harness.report.tables import TextTable

    options, tasks = arguments(__doc__, thousands=1000, seed=10_000), []
    for place, (kind, share) in enumerate(SHARES.items()):
        count, first = 50 if "scans" in kind else 1000, options.seed + 10_000 * place
        last = first + options.thousands * share // count
        tasks += [(kind, seed, min(50, last - seed), count) for seed in range(first, last, 50)]
    groups = [group for part in cached_map(run_groups, tasks, options) for group in part]
    rows = []
    for mode in (*SHARES, *MODES, "all"):
        chosen = [group for group in groups if mode in (group["world"], group["mode"], "all")]
        keys = ("episodes", "promised", "broken", "withdrawn", "unpromised hits")
        total = {key: sum(group[key] for group in chosen) for key in (*keys, "metres")}
        closest = min((g["closest"] for g in chosen if g["closest"] is not None), default=np.inf)
        rows.append(
            [
                f"given {mode}" if mode in MODES else mode,
                *(f"{total[key]:,}" for key in keys),
                f"{total['metres'] / 1e3:,.0f}",
                f"{1e3 * closest:.3f}",
            ]
        )
    header = [
        "world, or what the filter is given",
        "episodes",
        "promised",
        "of those, collided",
        "of those, withdrawn",
    ]
    header += ["collided, never promised", "km under a promise", "least gap under a promise, mm"]
    publish(
        options,
        "soak",
        "The promise at scale",
        "Each thousand episodes of 150 steps, or each fifty with scans, has its own robot (radius 0.08 to 0.6 m, "
        "a_max 0.15 to 5, w_max 0.3 to 5, v_max 0.2 to 3; 30% can reverse, and 25% have an `alpha_max`), Δt (0.01 to "
        "0.2 s), delay (0 to 6 steps), noise bounds (up to 8 cm, and half of each input's limit) and filter: fixed "
        "gains from 0.5 to 1,000, optimal decay, the rule, the shipped predictor or an untrained one. Each episode has "
        "its own scene, start speed, policy (ramming, grazing, random extremes, stop and go) and noise (uniform, "
        "extreme, biased, or the worst case). States are float32, or millions of metres from the origin.",
        "Hunters state a constant velocity, and use all of a `velocity_error` of up to the robot's top speed to meet "
        "it; among them, only contact while the robot moves counts. Scans have 198° to 360° of beams 0.5° to 2° apart, "
        "a short range, an offset mount, noise, up to a tenth of their beams dropped, and sectors that "
        "fail on the way; the obstacles are as thin "
        "and sharp as [the promise](../../docs/guarantees.md) allows.",
        "Many starts are too fast or too near on purpose. An episode is promised once any of its steps "
        "reports `guaranteed`, and withdrawn if a later one does not. Each episode is in one row of each half.",
        TextTable(header, rows),
    )
    sys.exit(any(group["broken"] for group in groups))


if __name__ == "__main__":
    main()
