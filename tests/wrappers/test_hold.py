"""Holding an action equals repeating it by hand, singly and in a batch."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import VectorWrapper
from support import ENV, make

from dacbf_gym import InputError, Layout, wrappers
from dacbf_gym.envs.vector import split_info
from dacbf_gym.wrappers.hold import HoldAction, VectorHoldAction

# Random actions reach the goal, hit the disc, leave the bounds and run out of time here.
YARD = Layout([(1.4, 0.6, 0.3)], (0, 0, 0, 0.7), (1.3, -0.4), (-1, 1.8, -0.5, 2))
FILTER = {"gamma": 4.0, "correction_penalty": 0.5, "observe_filter": True}


def test_a_held_action_is_that_action_repeated():
    held, plain = (wrappers.FixedCBFFilter(make(layout=YARD)) for _ in "ab")
    held = HoldAction(held, 7)
    held.reset(seed=0), plain.reset(seed=0)
    observation, reward, *_, info = held.step(np.ones(2))
    steps = [plain.step(np.ones(2)) for _ in range(7)]
    applied = [step[4]["filter"]["action"] for step in steps]
    assert np.ptp(applied, axis=0).max() > 0.01  # the filter acted anew at each step
    assert (observation == steps[-1][0]).all() and info["steps"] == 7
    assert reward == pytest.approx(sum(step[1] for step in steps))
    assert info["filter"]["action"] == pytest.approx(np.mean(applied, axis=0))
    assert info["clearance"] == min(step[4]["clearance"] for step in steps)


@pytest.mark.parametrize("between", [False, True])
@pytest.mark.parametrize("filtered", [False, True])
def test_the_batch_equals_single_envs(filtered, between):
    options = {"layout": YARD, "max_episode_steps": 47}
    options["observation"] = "obstacles" if between else "lidar"
    envs, singles = gym.make_vec(ENV, 6, **options), [make(**options) for _ in range(6)]
    if filtered:
        envs = wrappers.vector.FixedCBFFilter(envs, **FILTER)
        singles = [wrappers.FixedCBFFilter(env, **FILTER) for env in singles]
    envs = VectorHoldAction(VectorWrapper(envs) if between else envs, 6)
    singles = [gym.wrappers.Autoreset(HoldAction(env, 6)) for env in singles]
    envs.reset(seed=0), [env.reset(seed=0) for env in singles]
    rng, endings = np.random.default_rng(0), set()
    for _ in range(60):
        actions = rng.uniform((-0.7, -1.3), 1.3, (6, 2))
        *batch, infos = envs.step(actions)
        for i, env in enumerate(singles):
            *own, info = env.step(actions[i])
            for ours, theirs in zip(batch, own, strict=True):
                assert ours[i] == pytest.approx(theirs, abs=1e-6)
            for key, value in info.items():
                if key != "filter":
                    assert infos[key][i] == pytest.approx(value), key
                elif not between:
                    for name in value.keys() - {"reason"}:
                        assert infos[key][name][i] == pytest.approx(value[name], abs=1e-6), name
            if (own[2] or own[3]) and info["steps"] < 6:
                endings |= {key for key in ("is_success", "collision") if info[key]} or {"other"}
    assert endings == {"is_success", "other"} | (set() if filtered else {"collision"})


def assert_alike(ours, theirs):
    for key in theirs.keys() - {"reason"}:
        if isinstance(theirs[key], dict):
            assert_alike(ours[key], theirs[key])
        else:
            assert ours[key] == pytest.approx(theirs[key], abs=1e-6), key


@pytest.mark.parametrize("inside", ["nothing", "filter", "cost"])
def test_same_step_resets_equal_gymnasiums(inside):
    def built(env, home, cost):
        env = home.FixedCBFFilter(env, **FILTER) if inside == "filter" else env
        return cost(env, nearness=1.0, within=2.0) if inside == "cost" else env

    options, mode = {"layout": YARD, "max_episode_steps": 47}, gym.vector.AutoresetMode.SAME_STEP
    ours = gym.make_vec(ENV, 4, autoreset_mode=mode, **options)
    ours = VectorHoldAction(built(ours, wrappers.vector, wrappers.VectorSafetyCost), 6)
    singles = [lambda: HoldAction(built(make(**options), wrappers, wrappers.SafetyCost), 6)] * 4
    theirs = gym.vector.SyncVectorEnv(singles, autoreset_mode=mode)
    ours.reset(seed=0), theirs.reset(seed=0)
    rng, ends = np.random.default_rng(0), 0
    for _ in range(40):
        actions = rng.uniform((-0.7, -1.3), 1.3, (4, 2))
        (*got, infos), (*expected, wanted) = ours.step(actions), theirs.step(actions)
        for own, other in zip(got, expected, strict=True):
            assert own == pytest.approx(other, abs=1e-6)
        wanted.pop("cost_nearness", None)  # ours is 0 where theirs is absent, after a reset
        for own, other in zip(split_info(infos, 4), split_info(wanted, 4), strict=True):
            assert_alike(own, other)
            assert ("final_obs" in own) == ("final_obs" in other)
            ends += "final_obs" in own
    assert ends > 15


def test_a_hold_inside_the_filter_is_refused():
    with pytest.raises(InputError, match="void the safety guarantee"):
        env = wrappers.FixedCBFFilter(HoldAction(make()))
        env.reset(), env.step((1, 0))
    with pytest.raises(InputError, match="void the safety guarantee"):
        envs = wrappers.vector.FixedCBFFilter(VectorHoldAction(gym.make_vec(ENV, 1)))
        envs.reset(), envs.step([(1, 0)])


def test_bad_input_is_named():
    for make_it, cause in (
        (lambda: HoldAction(make(), 0), "steps"),
        (lambda: HoldAction(gym.make_vec(ENV, 1)), "VectorHoldAction"),
        (lambda: VectorHoldAction(make()), "make_vec"),
        (lambda: VectorHoldAction(gym.make_vec(ENV, 1, autoreset_mode="Disabled")), "NEXT_STEP"),
    ):
        with pytest.raises(InputError, match=cause):
            make_it()


def test_among_people_a_hold_of_one_step_changes_no_info():
    """The filter is told that people keep their velocity, so they break its bound."""
    pytest.importorskip("pyrvo")
    plain, held = (
        wrappers.vector.FixedCBFFilter(gym.make_vec(ENV, 4, layout="crowd:1"), velocity_error=0.05)
        for _ in "ab"
    )
    held, lapses, contacts = VectorHoldAction(held, 1), 0, 0
    plain.reset(seed=0), held.reset(seed=0)
    for _ in range(200):
        (seen, *_, theirs), (ours, *_, info) = (e.step([(1, 0)] * 4) for e in (plain, held))
        assert (seen == ours).all()
        for key in ("contact_moving", "contact_standing", "collision"):
            assert (info[key] == theirs[key]).all()
        assert (info["filter"]["guaranteed"] == theirs["filter"]["guaranteed"]).all()
        lapses += (~info["filter"]["guaranteed"]).sum()
        contacts += info["collision"].sum()
    assert lapses and contacts
