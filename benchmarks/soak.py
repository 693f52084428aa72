"""A million hostile episodes against the shield's promise. About fifteen minutes of processor time.

The robot's motion, its noise and the test for contact are written here in NumPy, and share no code
with the filter. The status is 1 if an episode collides after any of its steps was guaranteed.
"""

import collections
import sys
import warnings

import numpy as np

from dacbf_gym import InputError, Robot, SafetyFilter, load_predictor, required_margin
from dacbf_gym.adaptation.rule import GainRule
from dacbf_gym.control.records import Command
from dacbf_gym.filters.optimal_decay import OptimalDecayFilter
from dacbf_gym.harness.filters import with_random_weights

MODES = ("no noise", "noise bounds", "required_margin", "both")
"""What the filter is told. A wrapper that is given `required_margin` passes on both."""
DISCS = 8


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def draw_filter(rng, mode: str, learnt: bool):
    """A filter for a random robot, Δt and delay, and the true bounds on its noise."""
    while True:
        robot = Robot(*log_uniform(rng, (0.08, 0.15, 0.3, 0.2), (0.6, 5.0, 5.0, 3.0)))
        dt, delay = float(log_uniform(rng, 0.01, 0.2)), int(rng.choice([0, 0, 1, 2, 3, 6]))
        if robot.v_max / (robot.a_max * dt) > 100:
            continue  # one stop would outlast the episode
        noise = log_uniform(rng, (0.002, 0.01), (0.08, 0.5)) * (rng.random(2) < 0.8)
        position, actuator = (0.0, 0.0) if mode == "no noise" else noise.tolist()
        options = {"position_noise": position, "actuator_noise": actuator}
        try:
            if mode in ("required_margin", "both"):
                margin = {"margin": required_margin(robot, dt, position, actuator, delay)}
                options = options | margin if mode == "both" else margin
        except InputError:
            continue
        break
    options |= {"delay": delay, "steer_assist": bool(rng.random() < 0.7)}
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


def draw_scenes(rng, robot: Robot, count: int):
    """Discs around the origin, some of them points and some almost touching the robot."""
    stop = robot.v_max**2 / (2 * robot.a_max) + robot.radius
    gaps = log_uniform(rng, 0.3, 3.0, (count, 1)) * stop * rng.uniform(0.2, 1.5, (count, DISCS))
    close = rng.random(count) < 0.25
    gaps[close, 0] = log_uniform(rng, 1e-4, 0.3, close.sum())
    radii = log_uniform(rng, 0.02, 2.0, (count, DISCS)) * (rng.random((count, DISCS)) < 0.85)
    centres = (gaps + radii + robot.radius) * np.exp(1j * rng.uniform(0, 2 * np.pi, radii.shape))
    return centres, radii


def run_group(seed: int, count: int = 1000, steps: int = 150, learnt: bool = True) -> dict:
    """`count` episodes of one filter, each with its own scene, start, policy and kind of noise."""
    rng, mode = np.random.default_rng([seed, 11]), MODES[seed % len(MODES)]
    safety, position_noise, actuator_noise = draw_filter(rng, mode, learnt)
    robot, dt, every = safety.robot, safety.dt, np.arange(count)
    limits = np.array([robot.a_max, robot.w_max])
    # Half of the filters work far from the origin; the others get their states as float32.
    origin, kind = (1e6 + 3e6j, np.float64) if rng.random() < 0.5 else (150 + 50j, np.float32)
    centres, radii = draw_scenes(rng, robot, count)
    centres += origin
    worlds, contact = np.stack([centres.real, centres.imag, radii], axis=-1), radii + robot.radius
    place, heading = np.full(count, origin), rng.uniform(-np.pi, np.pi, count)
    speed = robot.v_max * rng.uniform(-0.5, 1.3, count).clip(0.0, 1.0)
    policy, noise = rng.integers(4, size=count), rng.integers(5, size=count)
    graze, bias = rng.uniform(-1.1, 1.1, count), rng.choice([-1.0, 1.0], (count, 2))
    held, compass = rng.choice([-1.0, 1.0], (count, 2)), np.exp(1j * rng.uniform(0, 7, count))

    memories, pending = (
        safety.new_memory().repeat(count),
        Command.zeros(count, safety.options.delay),
    )
    indexed = rng.random(count) < 0.5  # then the filter skips what it takes to be out of reach
    scene = worlds, np.full(count, DISCS), np.where(indexed, radii.max(axis=1), -1.0)
    under_way = collections.deque([np.zeros((count, 2))] * safety.options.delay)
    promised, hit, withdrawn, braking = np.zeros((4, count), bool)
    metres, closest = np.zeros(count), np.inf
    for _ in range(steps):
        forward = np.exp(1j * heading)
        seen = (centres - place[:, None]) * forward.conj()[:, None]
        nearest = (np.sqrt(seen.real**2 + seen.imag**2) - radii).argmin(axis=1)
        target = seen[every, nearest]
        bearing, towards = np.angle(target), target / np.abs(target) * forward

        # Ram; aim at or just past the edge; hold random extremes; or ram, brake and spin by turns.
        held = np.where(rng.random((count, 2)) < 0.08, -held, held)
        edge = graze * np.arcsin(np.minimum(contact[every, nearest] / np.abs(target), 1.0))
        turn = (bearing + edge * (policy == 1)) / (dt * robot.w_max)
        asked = np.column_stack(
            [np.where(policy < 2, 1.0, held[:, 0]), np.where(policy == 2, held[:, 1], turn)]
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
        states = states.astype(kind).astype(np.float64)
        decided = safety.batch(memories, pending, states, asked.clip(-1, 1) * limits, *scene, hit)
        withdrawn |= promised & ~hit & (decided["guaranteed"] == 0)
        promised |= decided["guaranteed"] > 0
        braking = decided["shielded"] > 0
        sent = np.column_stack([decided["a"], decided["w"]]) / limits
        under_way.append(sent.astype(np.float32))  # as the wrappers send it
        a, w = ((under_way.popleft() + actuator_noise * error).clip(-1, 1) * limits).T

        length = np.where(hit, 0.0, speed * dt)
        beyond = seen.real - seen.real.clip(0.0, length[:, None])
        gap = (np.sqrt(beyond**2 + seen.imag**2) - contact).min(axis=1)
        hit, metres = hit | (gap < 0.0), metres + length * promised
        closest = min(closest, gap.min(initial=np.inf, where=promised))
        place, heading = place + length * forward, heading + w * dt
        speed = (speed + a * dt).clip(0.0, robot.v_max)
    counts = {"promised": promised, "broken": promised & hit, "withdrawn": withdrawn}
    counts |= {"unpromised hits": hit & ~promised, "metres": metres}
    totals = {name: values.sum().item() for name, values in counts.items()}
    return {"mode": mode, "episodes": count, "closest": float(closest)} | totals


def run_groups(first: int, groups: int) -> list[dict]:
    return [run_group(seed) for seed in range(first, first + groups)]


def main() -> None:
    from common import arguments, cached_map, publish

    from dacbf_gym.harness.report.tables import TextTable

    options = arguments(__doc__, groups=1000, seed=10_000)
    last = options.seed + options.groups
    tasks = [(first, min(50, last - first)) for first in range(options.seed, last, 50)]
    groups = [group for part in cached_map(run_groups, tasks, options) for group in part]
    rows = []
    for mode in (*MODES, "all"):
        chosen = [group for group in groups if mode in (group["mode"], "all")]
        total = {key: sum(g[key] for g in chosen) for key in groups[0] if key != "mode"}
        keys = ("episodes", "promised", "broken", "withdrawn", "unpromised hits")
        closest = min((group["closest"] for group in chosen), default=np.inf)
        rows.append(
            [
                mode,
                *(f"{total[key]:,}" for key in keys),
                f"{total['metres'] / 1e3:,.0f}",
                f"{1e3 * closest:.3f}",
            ]
        )
    header = [
        "the filter is given",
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
        "Each thousand episodes of 150 steps has its own robot (radius 0.08 to 0.6 m, a_max 0.15 to 5, w_max 0.3 "
        "to 5, v_max 0.2 to 3), Δt (0.01 to 0.2 s), delay (0 to 6 steps), noise bounds (up to 8 cm, and half of "
        "each input's limit) and filter: fixed gains from 0.5 to 1,000, optimal decay, the rule, the shipped "
        "predictor or an untrained one. Each episode has its own eight discs and points, start speed, policy "
        "(ramming, grazing, random extremes, stop and go) and noise (uniform, extreme, biased, or the worst "
        "case). States are float32, or millions of metres from the origin. "
        "Many starts are too fast or too near on purpose. An episode is promised once any of its steps "
        "reports `guaranteed`, and withdrawn if a later one does not.",
        TextTable(header, rows),
    )
    sys.exit(any(group["broken"] for group in groups))


if __name__ == "__main__":
    main()
