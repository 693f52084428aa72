import copy
import functools
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common import env_checker as sb3_checker
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import SubprocVecEnv, VecNormalize
from support import make, rollout

from dacbf_gym import Layout, Robot
from dacbf_gym.wrappers import Adapter, AdaptiveCBFFilter, FixedCBFFilter

FILTERS = [FixedCBFFilter, AdaptiveCBFFilter]
FORWARD = np.float32([1, 0])


@pytest.mark.parametrize("observation", ["obstacles", "lidar"])
@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: env.unwrapped,
        *FILTERS,
        functools.partial(AdaptiveCBFFilter, observe_filter=True),
    ],
)
def test_checkers_pass_without_warnings(wrap, observation):
    env = wrap(make(observation=observation))
    with warnings.catch_warnings(action="error"):
        # Gymnasium says this of any wrapper whatever.
        warnings.filterwarnings("ignore", ".*different from the unwrapped version")
        check_env(env)
        sb3_checker.check_env(env)
    assert env.observation_space.contains(env.reset()[0])


@pytest.mark.parametrize("wrap", FILTERS)
def test_pickle_deepcopy_and_spec(wrap):
    layout = Layout([(3, 0.2, 0.4)], (0, 0), (8, 0))
    env = wrap(make(layout=layout, render_mode="rgb_array", delay=1), margin=0.1, delay=1)
    assert np.array_equal(rollout(gym.make(env.spec))[0], rollout(env)[0])
    env.reset(seed=0)
    for _ in range(45):
        env.step(FORWARD)
    env.render()
    twins = [pickle.loads(pickle.dumps(env)), copy.deepcopy(env), env]
    futures = [[twin.step(FORWARD)[0] for _ in range(40)] for twin in twins]
    assert np.array_equal(futures[0], futures[2]) and np.array_equal(futures[1], futures[2])


@pytest.mark.parametrize("wrap", [lambda env: env, *FILTERS])
@pytest.mark.parametrize(
    "action", [(np.nan, 0), np.float32([0, np.inf]), (0, 0, 0), np.zeros((1, 2)), None, "go"]
)
def test_a_bad_action_leaves_the_env_as_it_was(wrap, action):
    env = wrap(make(actuator_noise=0.1))
    env.reset(seed=0)
    env.step(FORWARD)
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    assert np.array_equal(env.step(FORWARD)[0], twin.step(FORWARD)[0])


def test_reported_actions_replay_on_a_bare_env():
    states, infos = rollout(AdaptiveCBFFilter(make()))
    bare = make()
    bare.reset(seed=0)
    for info in infos:
        assert bare.action_space.contains(info["filter"]["action"])
        bare.step(info["filter"]["action"])
    assert np.array_equal(bare.unwrapped.state, states[-1])
    assert {info["filter"]["intervened"] for info in infos} == {True, False}


@pytest.mark.parametrize("below", [True, False])
@pytest.mark.parametrize("kind", ["monitor", "limit", "normalise", "stack", "video"])
def test_above_and_below_other_wrappers(kind, below, tmp_path):
    if kind == "video":
        pytest.importorskip("moviepy")
    other = {
        "monitor": Monitor,
        "limit": lambda env: gym.wrappers.TimeLimit(env, 999),
        "normalise": gym.wrappers.NormalizeObservation,
        "stack": lambda env: gym.wrappers.FrameStackObservation(env, 3),
        "video": lambda env: gym.wrappers.RecordVideo(env, str(tmp_path / "v"), video_length=4),
    }[kind]
    base = make(render_mode="rgb_array" if kind == "video" else None)
    env = AdaptiveCBFFilter(other(base)) if below else other(AdaptiveCBFFilter(base))
    assert np.array_equal(rollout(env)[0], rollout(AdaptiveCBFFilter(make()))[0])
    env.close()
    assert len(list(tmp_path.glob("v/*.mp4"))) == (kind == "video")


class Sneaky(gym.Wrapper):
    def step(self, action):
        return self.env.step(action / 2)


def test_action_changing_wrappers_are_refused():
    for changer in (gym.wrappers.ClipAction, gym.wrappers.MaxAndSkipObservation, FixedCBFFilter):
        with pytest.raises(ValueError, match="void the safety guarantee"):
            AdaptiveCBFFilter(gym.wrappers.TimeLimit(changer(make()), 9))
    env = FixedCBFFilter(Sneaky(make()))
    env.reset()
    with pytest.raises(ValueError, match="void the safety guarantee"):
        env.step(FORWARD)


def test_autoreset_below_the_filter_resets_it_too():
    inner = AdaptiveCBFFilter(gym.wrappers.Autoreset(make(max_episode_steps=30)), delay=1)
    outer = gym.wrappers.Autoreset(AdaptiveCBFFilter(make(max_episode_steps=30), delay=1))
    inner.reset(seed=0), outer.reset(seed=0)
    assert all(np.array_equal(inner.step(FORWARD)[0], outer.step(FORWARD)[0]) for _ in range(100))


def test_penalty_and_observed_filter():
    layout = Layout([(1.6, 0.3, 0.3)], (0, 0, 0, 0.9), (8, 0))
    plain, extra = (
        FixedCBFFilter(make(layout=layout)),
        FixedCBFFilter(make(layout=layout), correction_penalty=2, observe_filter=True),
    )
    plain.reset(), extra.reset()
    (_, reward, *_), (observation, penalised, *_, info) = plain.step(FORWARD), extra.step(FORWARD)
    size = np.linalg.norm(info["filter"]["action"] - FORWARD)
    assert size > 0.1 and reward - penalised == pytest.approx(2 * size)
    assert observation[-4:] == pytest.approx([0.6, 0.6, 1, size / 3])


def test_adapter_is_required_for_other_envs_and_suffices():
    with pytest.raises(ValueError, match="adapter="):
        FixedCBFFilter(gym.make("Pendulum-v1"))
    adapter = Adapter(Robot(), 0.05, lambda env: env.state, lambda env: env.layout.obstacles)
    assert rollout(FixedCBFFilter(make(), adapter=adapter))[0] == pytest.approx(
        rollout(FixedCBFFilter(make()))[0]
    )


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_in_subprocesses(method):
    def build():
        import gymnasium

        from dacbf_gym.wrappers import AdaptiveCBFFilter

        return AdaptiveCBFFilter(gymnasium.make("DynamicUnicycle2D-v0"))

    single = build()
    single.reset(seed=0)
    expected = [single.step(FORWARD)[0] for _ in range(80)][-1]
    theirs = gym.vector.AsyncVectorEnv([build] * 2, context=method)
    sb3 = VecNormalize(SubprocVecEnv([build], method))
    theirs.reset(seed=0), sb3.seed(0), sb3.reset()
    for _ in range(80):
        observations = theirs.step(np.array([FORWARD] * 2))[0]
        sb3.step(FORWARD[None])
    theirs.close(), sb3.close()
    assert np.array_equal(observations[0], expected) and np.array_equal(
        sb3.get_original_obs()[0], expected
    )
