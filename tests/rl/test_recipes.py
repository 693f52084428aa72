"""The examples that learn, on a part of their budgets."""

import re
import runpy

import numpy as np
from support import ROOT, python

from dacbf_gym.policies.saved import MlpPolicy
from dacbf_gym.rl.evaluation import evaluate
from dacbf_gym.rl.settings import RLSettings


def example(name):
    return runpy.run_path(str(ROOT / "examples" / name))


def test_sac_learns():
    recipe = example("train_sac.py")
    model = recipe["learn"](recipe["make_envs"](), 20_000, seed=0)
    run = evaluate(lambda seen: model.predict(seen, deterministic=True)[0], RLSettings(), 50)
    assert run.success.mean() > 0.6 and not run.collision.any()


def test_the_lagrangian_loop_learns_and_lowers_its_cost(tmp_path):
    recipe, lines = example("train_ppo_lagrangian.py"), []
    recipe["learn"](recipe["make_envs"](), 120_000, 0, log=lines.append).save(tmp_path / "policy")
    costs = [float(re.search(r"cost +(\S+)", line)[1]) for line in lines]
    assert np.mean(costs[-3:]) < 12.0 < max(costs)
    policy = MlpPolicy.load(tmp_path / "policy")
    assert policy.needs.hold == 5 and evaluate(policy, RLSettings(), 50).success.mean() > 0.8


def test_gains_are_learnt_through_the_layer(tmp_path):
    printed = python(ROOT / "examples/learn_gains.py", 12, cwd=tmp_path).stdout
    before, after = np.array(re.findall(r"get (\S+) m far.* one of (\S+) m", printed), float)
    assert before[1] < 0.0 < after[1] and after[0] > before[0] + 0.3
