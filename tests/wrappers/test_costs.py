"""Costs for constrained RL, and what learners' own wrappers make of a filtered env."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.env_util import make_vec_env
from support import ENV, make

from dacbf_gym import InputError, Layout, Reason, wrappers
from dacbf_gym.wrappers import SafetyCost, SixValueStep, VectorSafetyCost, VectorSixValueStep

# The robot starts 0.25 m from the disc beside it, and is corrected for the one ahead.
LANE = Layout([(0.0, 0.85, 0.3), (2.0, 0.0, 0.3)], (0, 0, 0, 0.7), (6, 0))
SHORT = {"layout": LANE, "max_episode_steps": 25}
PRICES = {"nearness": 2.0, "intervention": 0.5, "within": 0.4}


def test_the_cost_is_the_sum_of_its_parts():
    env = SixValueStep(SafetyCost(wrappers.FixedCBFFilter(make(layout=LANE)), **PRICES))
    env.reset()
    parts = []
    for step in range(60):
        action = (float(step > 3), 0.0)
        _, _, cost, terminated, truncated, info = env.step(action)
        gap = np.hypot(*(LANE.obstacles[:, :2] - env.unwrapped.state[:2]).T).min() - 0.6
        parts.append((2.0 * max(1 - gap / 0.4, 0), 0.5 * info["filter"]["intervened"]))
        assert (info["cost_nearness"], info["cost_intervention"]) == pytest.approx(parts[-1])
        assert cost == info["cost"] == pytest.approx(sum(parts[-1])) and not (
            terminated or truncated
        )
    assert np.min(parts, axis=0).tolist() == [0, 0] and np.max(parts, axis=0).min() > 0.4


def test_a_collision_still_counts():
    env = SixValueStep(SafetyCost(make(layout=LANE), nearness=2.0))
    env.reset()
    assert next(step for _ in range(99) if (step := env.step((1, 0)))[3])[2] == 3.0


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_batch_equals_a_single_env(mode):
    envs = wrappers.vector.FixedCBFFilter(gym.make_vec(ENV, 2, autoreset_mode=mode, **SHORT))
    envs, env = (
        VectorSixValueStep(VectorSafetyCost(envs, **PRICES)),
        wrappers.FixedCBFFilter(make(**SHORT)),
    )
    env = SixValueStep(SafetyCost(gym.wrappers.Autoreset(env), **PRICES))
    envs.reset(), env.reset()
    for step in range(60):
        costs, (_, _, cost, _, truncated, _) = envs.step([(1, 0)] * 2)[2], env.step((1, 0))
        assert costs == pytest.approx([cost] * 2) and (cost > 0 or not truncated)
        if mode is AutoresetMode.NEXT_STEP and step == 25:
            assert cost == 0.0  # the reset
        if truncated and mode is AutoresetMode.SAME_STEP:
            env.reset()


def test_misuse_is_named():
    for make_it, cause in (
        (lambda: SafetyCost(make()), "give a weight"),
        (lambda: SafetyCost(make(), nearness=-1), "nearness"),
        (lambda: SafetyCost(make(), 1, within=0), "within"),
        (lambda: SafetyCost(gym.make_vec(ENV, 1), 1), "VectorSafetyCost"),
        (lambda: SixValueStep(gym.make_vec(ENV, 1)), "VectorSixValueStep"),
        (lambda: SafetyCost(make(), intervention=1), "outside a filter"),
    ):
        with pytest.raises(InputError, match=cause):
            env = make_it()
            env.reset(), env.step((0, 0))


def test_a_monitor_below_the_filter_logs_what_the_learner_gets(tmp_path):
    envs = make_vec_env(
        lambda: make(**SHORT),
        monitor_dir=str(tmp_path),
        wrapper_class=wrappers.FixedCBFFilter,
        wrapper_kwargs={"correction_penalty": 3.0},
    )
    envs.reset()
    steps = [envs.step(np.float32([(1, 0)])) for _ in range(50)]
    assert (
        steps[0][3][0]["filter"]["correction"] > 0 and steps[24][3][0]["filter"]["correction"] > 0
    )
    got = sum(step[1][0] for step in steps[:25])
    assert steps[24][3][0]["episode"]["r"] == pytest.approx(got, abs=1e-4) and got < 0
    logged = np.loadtxt(tmp_path / "0.monitor.csv", delimiter=",", skiprows=2)
    assert logged[:, :2] == pytest.approx(np.array([(got, 25)] * 2), abs=1e-4)


@pytest.mark.parametrize("batched", [False, True])
def test_so_does_gymnasiums_recorder(batched):
    home, theirs = (wrappers.vector, gym.wrappers.vector) if batched else (wrappers, gym.wrappers)
    env = gym.make_vec(ENV, 1, **SHORT) if batched else make(**SHORT)
    env = home.FixedCBFFilter(theirs.RecordEpisodeStatistics(env), correction_penalty=3.0)
    env.reset()
    steps = [env.step([(1, 0)] if batched else (1, 0)) for _ in range(25)]
    assert steps[-1][4]["episode"]["r"] == pytest.approx(sum(step[1] for step in steps))


@pytest.mark.parametrize("batched", [False, True])
def test_reasons_pass_through_numpy_to_torch(batched):
    pytest.importorskip("array_api_compat")
    import torch

    home, theirs = (wrappers.vector, gym.wrappers.vector) if batched else (wrappers, gym.wrappers)
    env = gym.make_vec(ENV, 2, **SHORT) if batched else make(**SHORT)
    env = theirs.NumpyToTorch(home.FixedCBFFilter(env, shield=False))
    infos = [env.reset()[1], *(env.step(torch.ones(env.action_space.shape))[4] for _ in range(3))]
    for info in infos:
        reason = info["filter"]["reason"]
        assert (reason[1] if batched else reason) is Reason.SHIELD_OFF
        assert isinstance(info["filter"]["guaranteed"], torch.Tensor)


@pytest.mark.parametrize("native", [False, True])
def test_so_do_ended_episodes_with_same_step_resets(native):
    pytest.importorskip("array_api_compat")
    import torch

    options = {"autoreset_mode": AutoresetMode.SAME_STEP}
    if native:
        envs = wrappers.vector.FixedCBFFilter(
            gym.make_vec(ENV, 2, **options, **SHORT), shield=False
        )
    else:
        singles = [lambda: wrappers.FixedCBFFilter(make(**SHORT), shield=False)] * 2
        envs = gym.vector.SyncVectorEnv(singles, **options)
    envs = gym.wrappers.vector.NumpyToTorch(envs)
    first = envs.reset()[0]
    info = [envs.step(torch.ones(2, 2)) for _ in range(25)][-1][4]
    assert info["final_info"]["filter"]["reason"][1] is Reason.SHIELD_OFF
    assert torch.stack(list(info["final_obs"])).shape == first.shape


def test_the_six_values_are_all_tensors_over_numpy_to_torch():
    import torch

    def costs(convert, actions):
        envs = gym.make_vec(ENV, 2, autoreset_mode=AutoresetMode.SAME_STEP, **SHORT)
        envs = VectorSixValueStep(convert(VectorSafetyCost(envs, nearness=1.0, within=2.0)))
        envs.reset(seed=0)
        return [envs.step(actions)[2] for _ in range(26)]

    tensors = torch.stack(costs(gym.wrappers.vector.NumpyToTorch, torch.zeros(2, 2)))
    assert tensors.all()
    assert tensors.numpy() == pytest.approx(np.array(costs(lambda envs: envs, np.zeros((2, 2)))))
