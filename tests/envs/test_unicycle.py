import os
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from support import make, rollout

from dacbf_gym import Layout, LayoutFamily, Reward, Robot
from dacbf_gym.layouts.paths import find_path

OPEN = Layout([], (0, 0, 0, 0), (5, 0))


def started(**options):
    env = make(**options)
    return env, *env.reset(seed=0)


def test_euler_step_limits_and_clipping():
    env, *_ = started(layout=Layout([], (1, 2, 0.5, 0.99), (9, 9)))
    env.step(np.array([7.0, -7.0]))
    assert env.unwrapped.state == pytest.approx(
        (1 + 0.0495 * np.cos(0.5), 2 + 0.0495 * np.sin(0.5), 0.475, 1.0)
    )
    for _ in range(50):
        env.step((-1, 0))
    assert env.unwrapped.state[3] == 0


def test_observation_is_in_the_robots_frame():
    layout = Layout([(1, 4, 0.5), (0, 1, 0.2), (30, 0, 1)], (1, 1, np.pi / 2, 0.5), (6, 1))
    _, observation, info = started(layout=layout, nearest=3)
    expected = [0.5, 0, -1, 0.5, 0, 1, 1 - 0.5 / 4, 0.05, 1, 0, 1 - 2.2 / 4, 0.125, 0, 0, 0, 0]
    assert observation == pytest.approx(expected, abs=1e-6)
    assert info["clearance"] == pytest.approx(0.5)
    _, lidar, _ = started(layout=layout, observation="lidar", lidar_rays=4)
    assert lidar[4:] == pytest.approx([2.5 / 4, 0.8 / 4, 1, 1])


def test_clearance_is_exact_beyond_the_sensors():
    assert started(layout=Layout([(100, 0, 1)], (0, 0), (5, 0)))[2]["clearance"] == pytest.approx(
        98.7
    )


def test_collision_is_found_between_samples():
    env, *_ = started(
        layout=Layout([(1, 0, 0.01)], (0, 0, 0, 40), (9, 0)), robot=Robot(0.01, v_max=40)
    )
    _, reward, terminated, _, info = env.step((0, 0))
    assert terminated and info["collision"] and info["cost"] == 1 and info["clearance"] < 0
    assert reward == pytest.approx(2 - 10 - 0.005)


def test_episode_ends():
    assert rollout(make(layout=OPEN))[1][-1]["is_success"]
    assert rollout(make(layout=Layout([], (0, 0, 3, 1), (5, 0), (-0.3, 6, -1, 1))))[1][-1][
        "out_of_bounds"
    ]
    assert len(rollout(make(layout=Layout([], (0, 0), (999, 0))))[1]) == 1200
    assert len(rollout(make(layout=Layout([], (0, 0), (999, 0), time_limit=2)))[1]) == 40
    infos = rollout(make(layout="single", terminate_on_collision=False))[1]
    assert infos[-1]["is_success"] and any(info["collision"] for info in infos)


def test_reward_is_configurable():
    env, *_ = started(layout=OPEN, reward=Reward(progress=0, time=2, effort=1))
    assert env.step((1, -1))[1] == pytest.approx(-(2 + 2) * 0.05)


def test_seed_fixes_the_episode_noise_included():
    runs = [
        rollout(make(position_noise=0.1, actuator_noise=0.2), seed=seed)[0] for seed in (1, 1, 2)
    ]
    assert np.array_equal(runs[0], runs[1]) and not np.array_equal(runs[0], runs[2])


def test_noise_fills_its_bounds_and_delay_delays():
    env, *_ = started(
        layout=Layout([], (0, 0, 0, 0.5), (99, 0)), position_noise=0.1, actuator_noise=0.2
    )
    base, errors = env.unwrapped, []
    for _ in range(300):
        before = base.state
        env.step((0, 0))
        errors.append(
            [
                np.hypot(*(base.measured_state - base.state)[:2]) / 0.1,
                *np.abs(base.state - before)[2:] / 0.005,
            ]
        )
    assert np.max(errors, axis=0) == pytest.approx(0.98, abs=0.02 + 1e-9)
    env, *_ = started(layout=OPEN, delay=2)
    assert [env.step((a, 0))[0][3] for a in (1, 0, 0, 0)] == pytest.approx([0, 0, 0.025, 0.025])


def test_random_16_is_as_specified_and_extended_16_is_its_seed_0():
    env = make()
    for seed in range(30):
        env.reset(seed=seed)
        discs = env.unwrapped.layout.obstacles
        assert (
            discs.shape == (16, 3)
            and (discs >= (1.5, -3, 0.2)).all()
            and (discs <= (10.5, 3, 0.5)).all()
        )
        gaps = (
            np.linalg.norm(discs[:, None, :2] - discs[:, :2], axis=2)
            - discs[:, None, 2]
            - discs[:, 2]
        )
        assert gaps[~np.eye(16, dtype=bool)].min() > 0.7
    env.reset(seed=0)
    assert np.array_equal(
        make(layout="extended-16").unwrapped.layout.obstacles, env.unwrapped.layout.obstacles
    )


@pytest.mark.parametrize("name", ["corridor", "narrow-gap", "dead-end", "forest"])
def test_families_are_seeded_passable_and_denser_on_request(name):
    dense, again, sparse = (LayoutFamily(name, d)(np.random.default_rng(0)) for d in (1, 1, 0))
    assert dense == again and len(dense.obstacles) >= len(sparse.obstacles) and dense != sparse
    assert min(dense.gaps(*point).min() for point in find_path(dense, 0.3)) > 0.3 - 1e-9
    from dacbf_gym.wrappers import AdaptiveCBFFilter

    assert rollout(AdaptiveCBFFilter(make(layout=f"{name}:0.7")), "planner")[1][-1]["is_success"]


def test_a_closed_wall_has_no_path():
    assert (
        find_path(
            Layout([(3, y, 0.3) for y in np.arange(-2, 2.1, 0.5)], (0, 0), (6, 0), (-1, 7, -2, 2)),
            0.3,
        )
        is None
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "standart"}, "did you mean 'standard'"),
        ({"layout": "forest:2"}, "density must be at most 1"),
        ({"layout": Layout([(0.5, 0, 0.3)], (0, 0), (5, 0))}, "overlaps"),
        ({"layout": lambda rng: None}, "must return a Layout"),
        ({"lidar_ray": 3}, "did you mean 'lidar_rays'"),
        ({"dt": 0}, "dt must be above 0"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        started(**options)


def test_state_can_be_set_but_not_to_nonsense():
    env, *_ = started()
    env.unwrapped.state = (1, 2, 3, 0.5)
    with pytest.raises(ValueError, match="finite"):
        env.unwrapped.state = (np.nan, 0, 0, 0)
    assert tuple(env.unwrapped.measured_state) == (1, 2, 3, 0.5)
    with pytest.raises(gym.error.ResetNeeded):
        make().unwrapped.step((0, 0))


def test_picture_follows_the_robot():
    env, *_ = started(render_mode="rgb_array")
    before = env.render()
    env.unwrapped.state = (0, 2, 0, 0)
    rows = [
        np.argwhere((frame == (0, 114, 178)).all(axis=2))[:, 0].mean()
        for frame in (before, env.render())
    ]
    assert before.dtype == np.uint8 and rows[0] - rows[1] == pytest.approx(2 * 46, abs=3)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere there always is a display")
def test_human_mode_without_a_display_says_what_to_do():
    env = {
        k: v
        for k, v in os.environ.items()
        if k not in ("DISPLAY", "WAYLAND_DISPLAY", "SDL_VIDEODRIVER", "XDG_RUNTIME_DIR")
    }
    code = "import gymnasium as g; g.make('dacbf_gym:DynamicUnicycle2D-v0', render_mode='human').reset()"
    done = subprocess.run([sys.executable, "-c", code], env=env, capture_output=True, text=True)
    assert "no display" in done.stderr and "rgb_array" in done.stderr
