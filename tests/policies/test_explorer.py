"""The explorer finds its way by what it has seen, and by nothing else."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from dacbf_gym import Layout, Robot, Scan
from dacbf_gym.envs.lidar import Lidar
from dacbf_gym.envs.unicycle import DynamicUnicycle2DEnv
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.suite import Suite
from dacbf_gym.policies.explorer import Explorer, explorer_policy
from dacbf_gym.policies.seen_map import SeenMap

QUICK = Robot(radius=0.267, a_max=2.0, w_max=4.0, v_max=2.0)
POCKET = [(4, -2, 4, 2), (1, 2, 4, 2), (1, -2, 4, -2)]
NOTHING = Scan(np.full(360, np.inf), -math.pi, math.tau / 360, 0.1, 10.0)


def started(layout, robot=QUICK):
    env = DynamicUnicycle2DEnv(layout, robot=robot)
    env.reset(seed=0)
    return env


def drive(env, policy, steps=600):
    states = []
    for _ in range(steps):
        *_, ended, _, info = env.step(policy(None))
        states.append(env.state)
        if ended:
            break
    return np.array(states), info


def test_it_leaves_a_dead_end_with_no_more_of_the_layout_than_the_task():
    env = started(Layout((), (0, 0), (7, 0), walls=POCKET))

    class Blindfold:
        robot, dt, settings, scan = env.robot, env.dt, env.settings, env.scan
        layout = SimpleNamespace(goal=env.layout.goal, bounds=None)
        measured_state = property(lambda self: env.measured_state)

    states, info = drive(env, explorer_policy(Blindfold(), lidar=Lidar(range_max=2.0)))
    assert info["is_success"]
    assert ((states[:, 0] > 2.0) & (states[:, 0] < 4.0) & (abs(states[:, 1]) < 1.5)).any()


def test_an_obstacle_changes_nothing_until_it_is_in_range():
    envs = [started(Layout(discs, (0, 0), (9, 0))) for discs in ([], [(6, 0, 0.5)])]
    empty, blocked = (drive(e, explorer_policy(e, lidar=Lidar(range_max=3.0)))[0] for e in envs)
    unseen = int((empty[:, 0] < 2.5).sum())
    assert unseen > 20 and (empty[:unseen] == blocked[:unseen]).all()
    assert abs(blocked[:, 1]).max() > 0.5 + QUICK.radius > 0.1 > abs(empty[:, 1]).max()


def test_it_gets_through_rooms_in_a_benchmark():
    job = Job(Suite(layouts=("rooms",), policies=("explorer",), filters=("none",)))
    env = job.make_env(job.cells[0])
    env.reset(seed=1)
    assert drive(env.unwrapped, job.make_policy(job.cells[0], env, 1))[1]["is_success"]


def test_a_benchmark_gives_it_the_suites_lidar():
    job = Job(Suite(policies=("explorer",), filters=("none",), sensing={"beams": 90}))
    env = job.make_env(job.cells[0])
    env.reset(seed=0)
    job.make_policy(job.cells[0], env, 0)(None)
    assert len(env.unwrapped.last_scan.ranges) == 90


def test_it_keeps_within_the_bounds():
    env = started(Layout((), (0, 0), (6, 0), (-1, 7, -0.5, 4), walls=[(3, -0.5, 3, 2.5)]))
    assert drive(env, explorer_policy(env))[1]["is_success"]


def test_the_core_stops_at_a_goal_behind_it_without_being_told_its_speed():
    explorer, pose = Explorer(QUICK, (-2.0, 1.0), dt=0.1), np.zeros(3)
    for _ in range(100):
        v, w = explorer(pose, NOTHING)
        assert 0.0 <= v <= QUICK.v_max and abs(w) <= QUICK.w_max
        pose += 0.1 * np.array((v * math.cos(pose[2]), v * math.sin(pose[2]), w))
    assert (v, w) == (0.0, 0.0) and math.dist(pose[:2], (-2.0, 1.0)) < 0.06


def test_shut_in_it_stands_and_goes_on_once_the_way_is_clear():
    explorer = Explorer(QUICK, (5.0, 0.0))
    ring = Scan(np.ones(360), -math.pi, math.tau / 360, 0.1, 10.0)
    assert {explorer((0, 0, 0), ring) for _ in range(30)} == {(0.0, 0.0)}
    assert [explorer((0, 0, 0), NOTHING) for _ in range(20)][-1][0] > 0.0


def test_held_at_one_door_it_tries_the_other():
    walls = [(2, -9, 2, -0.5), (2, 0.5, 2, 2), (2, 3, 2, 9)]
    env = started(Layout((), (1.7, 0), (5, 0), walls=walls))
    explorer, sides = Explorer(QUICK, env.layout.goal), []
    for _ in range(100):
        explorer(env.state, env.scan())
        sides.append(explorer.route.imag.max())
    assert sides[0] < 0.2 and sides[-1] > 2.0


def test_the_map_gives_the_room_to_the_nearest_return_as_it_grows():
    rng, seen, points = np.random.default_rng(0), SeenMap(0.3, 0.4, [0j], None), []
    for pose in ((0, 0, 0.3), (9, -7, 2.0)):
        scan = Scan(rng.uniform(0.5, 4.0, 60), 2.0, -0.07, 0.1, 10.0, (0.1, -0.05, 0.4))
        seen.see(pose, scan)
        points += [complex(*point) for point in scan.points(pose)]
        assert not seen.drop_passed(pose, scan)
    places = np.array(points) + 0.45 * np.exp(1j * rng.uniform(0, math.tau, len(points)))
    truth = abs(places[:, None] - points).min(axis=1) - 0.3
    assert seen.room_at(places) == pytest.approx(truth, abs=0.035)

    beyond = Scan(np.full(60, np.inf), 2.0, -0.07, 0.1, 10.0, scan.mount)
    assert seen.drop_passed(pose, beyond) and len(seen.points) == 60 + 4  # two at each end stay


@pytest.mark.parametrize(
    ("pose", "scan", "named"),
    [((0, 0), NOTHING, "pose"), ((0, 0, math.nan), NOTHING, "pose"), ((0, 0, 0), [1.0], "Scan")],
)
def test_bad_input_is_named(pose, scan, named):
    with pytest.raises(ValueError, match=named):
        Explorer(QUICK, (1, 0))(pose, scan)
