"""`SB3VecEnv` under what SB3 and Gymnasium put around it."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecVideoRecorder
from support import ENV

from dacbf_gym import InputError, Layout
from dacbf_gym.wrappers.sb3 import SB3VecEnv
from dacbf_gym.wrappers.vector import FixedCBFFilter


def filtered(count=2, **options):
    return FixedCBFFilter(gym.make_vec(ENV, count, **options))


@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_episode_statistics_reach_the_step_that_ends_the_episode(mode, recorded):
    road = Layout([], (0, 0, 0, 0.5), (0.5, 0))
    inner = filtered(layout=road, max_episode_steps=9, autoreset_mode=mode)
    envs = SB3VecEnv(gym.wrappers.vector.RecordEpisodeStatistics(inner) if recorded else inner)
    envs.reset()
    returns, lengths, seen = np.zeros(2), np.zeros(2), set()
    for _ in range(30):
        _, rewards, done, infos = envs.step(np.float32([[1, 0], [-1, 0]]))
        returns, lengths = returns + rewards, lengths + 1
        assert ["episode" in info for info in infos] == done.tolist()
        assert not any("episode" in info for info in envs.reset_infos)
        for i in np.flatnonzero(done):
            assert infos[i]["episode"]["l"] == lengths[i]
            assert infos[i]["episode"]["r"] == pytest.approx(returns[i], abs=1e-4)
            seen.add(lengths[i])
        returns[done] = lengths[done] = 0
    assert len(seen) == 2


@pytest.mark.parametrize("name", ["layout", "state", "dt", "robot", "delay", "gamma", "shield"])
def test_set_attr_refuses_what_would_do_nothing(name):
    with pytest.raises(InputError, match=f"{name!r} would have no effect"):
        SB3VecEnv(filtered()).set_attr(name, 1)


def test_set_attr_takes_effect_where_it_can():
    plain, fined = (
        SB3VecEnv(filtered(layout=Layout([(1.2, 0, 0.3)], (0, 0, 0, 0.7), (5, 0)))) for _ in "ab"
    )
    fined.set_attr("correction_penalty", 2.0)
    plain.reset(), fined.reset()
    (_, before, _, infos), (_, after, _, _) = (e.step(np.ones((2, 2))) for e in (plain, fined))
    assert 0 < before[0] - after[0] == pytest.approx(2 * infos[0]["filter"]["correction"])
    for stage in (1, 2):
        plain.set_attr("stage", stage)
        assert plain.get_attr("stage") == [stage] * 2


def test_attributes_before_a_reset():
    envs = SB3VecEnv(filtered())
    assert [envs.has_attr(name) for name in ("layout", "state", "dt", "nothing")] == [1, 1, 1, 0]
    with pytest.raises(gym.error.ResetNeeded):
        envs.get_attr("layout")
    envs.reset()
    assert envs.get_attr("layout", -1) == envs.get_attr("layout")[1:]


@pytest.mark.parametrize("dt", [0.1, 0.025])
def test_videos_run_in_real_time(dt, tmp_path):
    pytest.importorskip("moviepy")
    ffmpeg = pytest.importorskip("imageio_ffmpeg")
    envs = SB3VecEnv(filtered(1, dt=dt, render_mode="rgb_array"))
    envs = VecVideoRecorder(envs, str(tmp_path), lambda step: step == 0, 3)
    envs.reset()
    for _ in range(3):
        envs.step(np.ones((1, 2)))
    envs.close()
    (video,) = tmp_path.glob("*.mp4")
    assert next(ffmpeg.read_frames(str(video)))["fps"] == 1 / dt
