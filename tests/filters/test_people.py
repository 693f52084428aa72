"""The filter among people: the bound on their velocity, sidestepping and giving way."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from support import ENV, make, rollout

from dacbf_gym import Layout, Lidar, Obstacles, Person, Reason, Robot, SafetyFilter, wrappers

NIMBLE = Robot(a_max=2, w_max=1.5, v_max=1.5)
BROKE, DT, STANDING = Reason.BROKE_BOUND, 0.05, (0.0, 0.0, 0.0, 0.0)


def among(*people):
    return Layout(start=(0, 0), goal=(10, 0), people=people)


@pytest.mark.parametrize("form", [np.array, lambda rows: Obstacles(rows, [(-9, -9, 9, -9)])])
def test_the_bound_is_watched_while_rows_come_go_and_change_order(form):
    rng, safety = np.random.default_rng(0), SafetyFilter.fixed(NIMBLE, velocity_error=0.5)
    rows = np.column_stack(
        [20 + 9 * np.arange(90), np.zeros(90), np.full(90, 0.25), np.zeros((90, 2))]
    )
    shown, flagged = np.arange(90) < 5, 0
    for step in range(150):
        off = rng.uniform(0.3, 0.499, 90)
        culprit = rng.choice(np.flatnonzero(shown)) if step % 3 == 2 else None
        off[culprit] += 0.21 * (culprit is not None)
        angles = rng.uniform(0, 7, 90)
        rows[:, :2] += DT * (rows[:, 3:] + off[:, None] * np.c_[np.cos(angles), np.sin(angles)])
        rows[:, 3:] = rng.uniform(-1, 1, (90, 2))
        shown = (rng.random(90) < 0.1 + step / 170) | (np.arange(90) == (culprit or 0))
        result = safety(STANDING, (0, 0), form(rng.permutation(rows[shown])))
        assert result.reason == (None if culprit is None else BROKE), step
        flagged += not result.guaranteed
        safety = pickle.loads(pickle.dumps(safety)) if step % 50 == 1 else safety
    assert flagged == 50


def test_noise_is_no_breach_but_a_drift_within_it_adds_up():
    for speed, expected in ((0.4, False), (0.8, True)):
        safety = SafetyFilter.fixed(NIMBLE, velocity_error=0.5, position_noise=0.05)
        noise = np.random.default_rng(1).uniform(-0.035, 0.035, (60, 2))
        places = noise + np.outer(np.arange(60), (speed * DT, 0)) + 5
        reasons = {safety(STANDING, (0, 0), [(*place, 0.25, 0, 0)]).reason for place in places}
        assert reasons == ({None, BROKE} if expected else {None})


def test_a_promise_does_not_pass_to_someone_new():
    """Inside the noise's margin, an old promise would last, and a new one cannot begin."""
    far, near = (9.0, 9.0, 0.25, 0.0, 0.0), (0.62, 0.0, 0.25, 0.0, 0.0)
    safety = SafetyFilter.fixed(NIMBLE, velocity_error=0.1, position_noise=0.1)
    assert safety((0, 0, 0, 0.2), (-2, 0), [far]).guaranteed
    result = safety((0.01, 0, 0, 0.1), (-2, 0), [far, near])
    assert not result.guaranteed and "may reach" in result.reason


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize(
    ("sensing", "steps"), [("map", [20, 21]), (Lidar(90, 2 * np.pi), list(range(20, 30)))]
)
def test_wrappers_say_when_someone_breaks_the_default_bound(batched, sensing, steps):
    layout = among(
        Person([(0, 8, 3), (1, 8, 4), (1.5, 8, 5.25)], velocity=(0, 2.5 * (sensing == "map")))
    )
    if batched:
        env = wrappers.vector.FixedCBFFilter(gym.make_vec(ENV, 1, layout=layout), sensing=sensing)
    else:
        env = wrappers.FixedCBFFilter(make(layout=layout), sensing=sensing)
    env.reset()
    reports = [env.step(np.zeros(env.action_space.shape))[-1]["filter"] for _ in range(40)]
    assert [k for k, report in enumerate(reports) if not report["guaranteed"]] == steps
    assert reports[20]["reason"] == BROKE


def test_the_default_bound_follows_the_layout():
    env = wrappers.FixedCBFFilter(make(layout=lambda rng: among((5, 5, 0.25, 1, 0))))
    for layout, expected in ((None, 0.5), ("single", 0.0), (None, 0.5)):
        env.reset(options={"layout": layout})
        assert env.safety.options.velocity_error == expected
    env = wrappers.FixedCBFFilter(make(layout="crowd:0.1"), velocity_error=0.0)
    env.reset()
    assert env.safety.options.velocity_error == 0.0


def test_a_margin_does_not_stand_in_for_actuator_noise_among_people():
    for people, expected in (([], None), ([(9, 9, 0.25, 0, 1)], Reason.MARGIN_TOO_SMALL)):
        env = make(layout=among(*people), actuator_noise=0.05)
        env = wrappers.FixedCBFFilter(env, margin=1.0, actuator_noise=0.0)
        assert env.reset(seed=0)[1]["filter"].get("reason") == expected


@pytest.mark.parametrize(
    "people",
    [
        [(9, 0, 0.25, -1.2, 0)],
        [(9, 0.35, 0.25, -1.2, 0), (9, -0.35, 0.25, -1.2, 0)],
        [(5, -4.9, 0.25, 0, 1.2)],
        [(5, -5.5, 0.25, 0, 1.2)],
    ],
    ids=["head-on", "a pair abreast", "crossing", "crossing later"],
)
def test_the_robot_gets_past_people_who_do_not_yield(people):
    assert rollout(make(layout=among(*people), robot=NIMBLE))[1][-1]["contact_moving"]
    infos = rollout(wrappers.FixedCBFFilter(make(layout=among(*people), robot=NIMBLE), 4.0))[1]
    assert infos[-1]["is_success"] and all(info["filter"]["guaranteed"] for info in infos)


@pytest.mark.parametrize("throttle", [0.0, -1.0])
@pytest.mark.parametrize("angle", [0.0, 0.7, 1.6, 3.1])
def test_a_standing_robot_gives_way_only_if_allowed(angle, throttle):
    cos, sin = np.cos(angle), np.sin(angle)
    layout = among((6 * cos, 6 * sin, 0.25, -cos, -sin))
    for allowed in (False, True):
        env = make(layout=layout, robot=NIMBLE, terminate_on_collision=False)
        env = wrappers.FixedCBFFilter(env, 4.0, give_way=allowed)
        env.reset()
        infos = [env.step((throttle, 0))[-1] for _ in range(200)]
        x, y, _, v = env.unwrapped.state
        assert all(info["filter"]["guaranteed"] and not info["contact_moving"] for info in infos)
        assert any(info["contact_standing"] for info in infos) != allowed and v < 1e-6
        assert 0.55 < np.hypot(x, y) < 2.5 if allowed else x == y == 0


def test_giving_way_does_not_lead_into_a_wall():
    walls = [(-9, 0.5, 9, 0.5), (-9, -0.5, 9, -0.5), (2, -1, 2, 1)]
    layout = Layout([], (0, 0), (1.5, 0), None, 0.01, walls=walls, people=[(-4, 0, 0.25, 1, 0)])
    env = make(layout=layout, robot=NIMBLE, terminate_on_collision=False)
    env = wrappers.FixedCBFFilter(env, 4.0, give_way=True)
    env.reset()
    for _ in range(160):
        assert not env.step((0, 0))[-1]["contact_moving"]
        assert layout.clearance(*env.unwrapped.state[:2]) >= 0.3
