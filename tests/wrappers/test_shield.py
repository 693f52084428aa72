"""`ShieldWrapper` keeps any policy or filter safe, and changes nothing that is safe."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from support import ENV, make, rollout

from dacbf_gym import InputError, Layout, Reason, ShieldFilter
from dacbf_gym.wrappers import ShieldWrapper, vector

POST = Layout([(3.0, 0.0, 0.4)], (0, 0, 0, 0), (6, 0))


class FullThrottle(gym.ActionWrapper):
    def action(self, action):
        return np.float32([1, 0])


def test_it_brakes_only_when_a_stop_would_no_longer_fit():
    states, infos = rollout(FullThrottle(ShieldWrapper(make(layout=POST, max_episode_steps=150))))
    assert rollout(FullThrottle(make(layout=POST)))[1][-1]["collision"]
    assert 0.0 < infos[-1]["clearance"] < 0.002 and not any(info["collision"] for info in infos)
    for (x, _, _, v), info in zip(states, infos, strict=False):
        x, v = x + 0.05 * v, min(v + 0.025, 1.0)  # one more step, and then a stop by hand
        while v > 1e-9:
            x, v = x + 0.05 * v, v - 0.025
        report = info["filter"]
        assert report["guaranteed"] and "gamma" not in report
        if abs(x - 2.3) > 2e-4:
            assert report["shielded"] == report["intervened"] == (x > 2.3)
            assert report["shielded"] or report["action"][0] >= 0.0


def test_the_batch_equals_single_envs():
    envs = ShieldWrapper(gym.make_vec(ENV, 3, layout="random-16"))
    singles = [gym.wrappers.Autoreset(ShieldWrapper(make(layout="random-16"))) for _ in range(3)]
    assert type(envs) is vector.ShieldWrapper
    envs.reset(seed=0), [env.reset(seed=i) for i, env in enumerate(singles)]
    rng, shielded = np.random.default_rng(0), 0
    for _ in range(200):
        actions = rng.uniform((0.0, -1.0), 1.0, (3, 2))
        seen, *_, info = envs.step(actions)
        assert seen == pytest.approx(
            np.array([e.step(a)[0] for e, a in zip(singles, actions, strict=True)])
        )
        assert not info["collision"].any() and "gamma" not in info["filter"]
        shielded += info["filter"]["shielded"].sum()
    assert shielded > 50


@pytest.mark.parametrize("batched", [False, True])
def test_a_method_runs_before_the_shield(batched):
    calls = []

    def ram(state, asked, near):
        calls.append((state, asked, near))
        return 0.5, 0.0

    env = gym.make_vec(ENV, 1, layout=POST) if batched else make(layout=POST)
    env = ShieldWrapper(env, ram)
    env.reset(seed=0)
    infos = [env.step([(-1, 0.5)] if batched else (-1, 0.5))[4] for _ in range(120)]
    assert 0.0 < np.ravel(infos[-1]["clearance"])[0] < 0.002
    assert infos[0]["filter"]["intervened"] and not infos[0]["filter"]["shielded"]
    assert [each.tolist() for each in calls[0]] == [[0] * 4, [-0.5, 0.25], [[3, 0, 0.4, 0, 0]]]


def test_a_method_that_fails_promises_nothing():
    result = ShieldFilter(method=lambda *_: (np.nan, 0.0))((0, 0, 0, 1), (0.5, 0), [])
    assert result.control.tolist() == [-0.5, 0.0] and result.reason is Reason.UNFINISHED
    with pytest.raises(InputError, match=r"must return \(a, ω\)"):
        ShieldFilter(method=lambda *_: 1.0)((0, 0, 0, 1), (0.5, 0), [])


def test_misuse_is_named():
    with pytest.raises(InputError, match=r"FullThrottle changes .*Wrapper\(ShieldWrapper\(env\)\)"):
        ShieldWrapper(FullThrottle(make()))
    with pytest.raises(InputError, match="method must be a function"):
        ShieldWrapper(make(), 1.5)
    with pytest.raises(InputError, match="takes no gamma"):
        ShieldFilter()((0, 0, 0, 1), (0.5, 0), [], gamma=1.0)


def test_it_is_pickled_and_made_again_from_its_spec():
    env = ShieldWrapper(make(layout="single", max_episode_steps=120))
    ends = [rollout(e)[0][-1] for e in (env, pickle.loads(pickle.dumps(env)), gym.make(env.spec))]
    assert (ends[0] == ends[1]).all() and (ends[0] == ends[2]).all()
