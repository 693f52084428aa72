import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor
from support import ENV, make

from dacbf_gym import Layout, wrappers
from dacbf_gym.wrappers.sb3 import SB3VecEnv


def varied(rng):
    """Short episodes that end in every way, with a changing number of obstacles."""
    discs = rng.uniform((1.3, -1, 0.1), (2, 1, 0.3), (rng.integers(0, 5), 3))
    return Layout(discs, (0, 0, 0, 0.7), (rng.choice([0.9, 2.6]), 0), (-1, 3, -0.2, 0.5))


def assert_same(ours, theirs):
    if isinstance(theirs, dict):
        assert set(ours) == set(theirs)
        for key in theirs:
            assert_same(ours[key], theirs[key])
    elif isinstance(theirs, tuple | list) or getattr(theirs, "dtype", None) is np.dtype(object):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        assert np.array_equal(ours, theirs) and np.asarray(ours).dtype == np.asarray(theirs).dtype


def pair(kind, count, mode, options, **settings):
    settings = {"layout": varied, "max_episode_steps": 45} | settings
    native = gym.make_vec(ENV, count, autoreset_mode=mode, **settings)
    if kind is None:
        return native, [lambda: make(**settings)] * count
    return getattr(wrappers.vector, kind)(native, **options), [
        lambda: getattr(wrappers, kind)(make(**settings), **options)
    ] * count


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (None, {}),
        ("FixedCBFFilter", {"solver": "daqp", "shield": False, "gamma": 7}),
        ("AdaptiveCBFFilter", {"delay": 1, "observe_filter": True, "correction_penalty": 0.5}),
    ],
)
def test_batched_equals_single_across_resets(kind, options, mode):
    native, builders = pair(
        kind, 4, mode, options, position_noise=0.01, actuator_noise=0.1, delay=1
    )
    reference, rng, ends = SyncVectorEnv(builders, autoreset_mode=mode), np.random.default_rng(0), 0
    assert_same(native.reset(seed=5), reference.reset(seed=5))
    for _ in range(160):
        actions = rng.uniform((-0.3, -1.2), 1.2, (4, 2)).astype(np.float32)
        result = native.step(actions)
        assert_same(result, reference.step(actions))
        ended = result[2] | result[3]
        ends += ended.sum()
        if mode is AutoresetMode.DISABLED and ended.any():
            assert_same(
                native.reset(options={"reset_mask": ended}),
                reference.reset(options={"reset_mask": ended}),
            )
    assert ends > 10


@pytest.mark.parametrize("layout", ["random-16", "standard"])
def test_threads_change_nothing(layout):
    many, few = (
        pair("AdaptiveCBFFilter", n, AutoresetMode.NEXT_STEP, {}, layout=layout)[0]
        for n in (600, 3)
    )
    many.reset(seed=0), few.reset(seed=597)
    for _ in range(100):
        assert np.array_equal(many.step(np.ones((600, 2)))[0][-3:], few.step(np.ones((3, 2)))[0])


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_sb3_view_equals_sb3s_own_vec_env(mode):
    native, builders = pair("AdaptiveCBFFilter", 3, mode, {"observe_filter": True})
    ours, theirs, cut_short = SB3VecEnv(native), VecMonitor(DummyVecEnv(builders)), set()
    ours.seed(1), theirs.seed(1)
    assert_same(ours.reset(), theirs.reset())
    for _ in range(150):
        result, expected = (envs.step(np.float32([[1, 0]] * 3)) for envs in (ours, theirs))
        for i in np.flatnonzero(expected[2]):
            own, other = result[3][i].pop("episode"), expected[3][i].pop("episode")
            assert (own["r"], own["l"]) == pytest.approx((other["r"], other["l"]), abs=1e-4)
        assert_same(result, expected)
        assert ours.reset_infos == theirs.venv.reset_infos
        cut_short |= {
            info["TimeLimit.truncated"] for info in result[3] if "terminal_observation" in info
        }
    assert cut_short == {True, False}


def test_bad_batches_and_stacks_are_refused():
    envs = wrappers.vector.AdaptiveCBFFilter(gym.make_vec(ENV, 2))
    envs.reset(seed=0)
    twin = copy.deepcopy(envs)
    for actions in ([[0, 0], [np.nan, 0]], [0, 0]):
        with pytest.raises(ValueError, match="actions must"):
            envs.step(actions)
    assert_same(envs.step(np.ones((2, 2))), twin.step(np.ones((2, 2))))
    with pytest.raises(ValueError, match="void the safety guarantee"):
        wrappers.vector.FixedCBFFilter(gym.wrappers.vector.ClipAction(gym.make_vec(ENV, 2)))
    with pytest.raises(ValueError, match="native env"):
        wrappers.vector.FixedCBFFilter(gym.make_vec(ENV, 2, "sync"))
    with pytest.raises(ValueError, match=r"wrappers\.vector"):
        wrappers.FixedCBFFilter(gym.make_vec(ENV, 2))
