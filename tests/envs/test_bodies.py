"""The envs with a footprint or another drive, against Shapely and their equations."""

import math
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from bodies import FORKS, HUSKY, gap_at
from gymnasium.utils.env_checker import check_env
from support import make, rollout

from dacbf_gym import InputError, Layout, Robot
from dacbf_gym.envs.drives import MECANUM, SMALL_CAR
from dacbf_gym.envs.unicycle import ENV_IDS

ROBOTS = HUSKY, FORKS, SMALL_CAR, MECANUM, Robot(0.3, 1.0, drive="omni")
YARD = Layout(
    [(1.3, 0.6, 0.1), (-1.0, -0.9, 0.3)],
    (0, 0),
    (9, 9),
    walls=[(-1.5, 1.0, 0.5, 1.2), (1.0, -0.5, 1.6, -1.0)],
    polygons=[[(0, -0.9), (0.4, -1.5), (-0.3, -1.4)]],
)


def env_for(robot, **options):
    return gym.make(ENV_IDS[robot.drive], robot=robot, **options).unwrapped


@pytest.mark.parametrize("robot", ROBOTS)
def test_collisions_and_clearances_are_shapelys(robot):
    env, rng, hits = env_for(robot, layout=YARD, dt=0.2), np.random.default_rng(0), 0
    for seed in range(12):
        env.reset(seed=seed)
        for _ in range(25):
            before, action = env.state, rng.uniform(-1, 1, env.action_space.shape) + 0.4
            info, after = env.step(action)[-1], env.state
            turn, shares = math.remainder(after[2] - before[2], math.tau), np.linspace(0, 1, 9)
            poses = [(*(before + s * (after - before))[:2], before[2]) for s in shares]
            poses += [(*after[:2], before[2] + s * turn) for s in shares]
            least = min(gap_at(robot, pose, YARD) for pose in poses)
            if info["collision"]:
                hits += 1
                assert least < 0.01 and info["clearance"] < 0.0
                break
            assert least > 0.0
            if (gap := gap_at(robot, after, YARD)) < 3.0:
                assert info["clearance"] == pytest.approx(gap, abs=1e-9)
                assert YARD.gap_of(robot, after) == pytest.approx(gap, abs=1e-9)
    assert hits >= 4


def test_a_corner_that_swings_through_a_post_between_samples_collides():
    post = 0.59 * np.exp(1j * (math.atan2(0.335, 0.495) + 0.1))
    layout = Layout([(post.real, post.imag, 0.001)], (0, 0), (9, 0))
    env = env_for(HUSKY, layout=layout, dt=0.2)
    env.reset()
    assert env.step([0, 1])[-1]["collision"] and gap_at(HUSKY, env.state, layout) > 0.01


def test_swinging_into_a_person_is_contact_while_moving():
    env = env_for(HUSKY, layout=Layout([], (0, 0), (9, 0), people=[(0.3, 0.6, 0.2, 0, 0)]))
    env.reset()
    while not (info := env.step([0, 1])[-1])["collision"]:
        assert gap_at(HUSKY, env.state, env.layout, env.people) > 0.0
    assert info["contact_moving"] and gap_at(HUSKY, env.state, env.layout, env.people) < 0.0


def test_a_car_steers_at_its_rate_and_drives_its_circle_both_ways():
    for gear in (1, -1):
        env = env_for(SMALL_CAR, layout=Layout([], (0, 0), (90, 0)), dt=0.01)
        env.reset()
        assert env.step([0, 1])[0][-1] == pytest.approx(0.03 / 0.4) and env.state[2] == 0.0
        for _ in range(20):
            env.step([0, 1])
        radius = 0.33 / math.tan(0.4)
        for _ in range(200):
            env.step([gear, 1])
            assert math.dist(env.state[:2], (0, radius)) == pytest.approx(radius, abs=0.015)
        assert env.state[2] * gear > 0.5


def test_an_omnidirectional_base_drives_sideways():
    env = env_for(MECANUM, layout=Layout([], (0, 0, math.pi / 2), (90, 0)), delay=2)
    env.reset()
    for _ in range(42):
        observation = env.step([0, 1, 0])[0]
    assert env.state == pytest.approx((-1.475, 0, math.pi / 2, 0, 1)) and observation[-1] == 1.0


@pytest.mark.parametrize("robot", [HUSKY, SMALL_CAR, MECANUM])
def test_the_batch_and_a_pickle_run_the_single_envs_episodes(robot):
    options = {"robot": robot, "layout": "crowd", "delay": 1, "actuator_noise": 0.2}
    check_env(env_for(robot), skip_render_check=True)
    envs, env = gym.make_vec(ENV_IDS[robot.drive], 2, **options), env_for(**options)
    assert (envs.reset(seed=3)[0][1] == env.reset(seed=4)[0]).all()
    for action in np.random.default_rng(0).uniform(-1, 1, (15, *envs.action_space.shape)):
        env = pickle.loads(pickle.dumps(env))
        assert (envs.step(action)[0][1] == env.step(action[1])[0]).all()
    assert (envs.unwrapped.state[1] == env.state).all()


@pytest.mark.parametrize("robot", [HUSKY, SMALL_CAR, MECANUM])
@pytest.mark.parametrize("layout", ["doorway:0", "parking:0"])
def test_the_planner_gets_through_the_tight_places(robot, layout):
    env = gym.make(ENV_IDS[robot.drive], robot=robot, layout=layout, terminate_on_collision=False)
    assert rollout(env, "planner")[1][-1]["is_success"]


def test_what_does_not_fit_is_refused():
    with pytest.raises(InputError, match="belongs in KinematicBicycle2D-v0"):
        make(robot=SMALL_CAR)
    beside = Layout([], (0, 0), (5, 0), walls=[(-1, 0.4, 1, 0.4)])
    make(robot=HUSKY, layout=beside)
    with pytest.raises(InputError, match="footprint overlaps"):
        make(robot=HUSKY, layout=replace(beside, start=(0, 0, 0.3)))


def test_the_viewer_draws_the_outline():
    layout = Layout([], (0, 0), (1.5, 0), (-2, 2, -2, 2))
    areas = []
    for robot in (HUSKY, Robot(HUSKY.radius)):
        env = env_for(robot, layout=layout, render_mode="rgb_array")
        env.reset()
        areas.append((env.render() == (0, 114, 178)).all(axis=2).sum())
    assert areas[0] / areas[1] == pytest.approx(0.99 * 0.67 / (math.pi * HUSKY.radius**2), rel=0.03)
