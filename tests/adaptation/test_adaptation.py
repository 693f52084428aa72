"""Gains that all obstacles share, and the predictor's file."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
import safetensors.numpy
from release_record import V1
from support import make, rollout

from dacbf_gym import PredictorMismatchWarning, Robot, SafetyFilter, Selector, load_predictor
from dacbf_gym.wrappers import AdaptiveCBFFilter

SCENE = (0, 0, 0, 0.9), (0.5, 0), [(1.9, 0.3, 0.4)]
INSTANT = Selector(rise_time=0, fall_time=0)
RELEASED = V1 / "curated.safetensors"


@pytest.mark.parametrize("layout", ["single", "standard", "extended-16"])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shield": False},
        {"predictor": "uncurated"},
        {"selector": "hard"},
        {"predictor": RELEASED},
    ],
)
def test_reaches_the_goal(layout, options):
    assert rollout(AdaptiveCBFFilter(make(layout=layout), **options))[1][-1]["is_success"]


def test_shared_gains_respond_without_chatter():
    gamma = np.log(
        [info["filter"]["gamma"] for info in rollout(AdaptiveCBFFilter(make(), RELEASED))[1]]
    )
    change = np.diff(gamma[:, 0])
    assert np.ptp(gamma[:, 0]) > np.log(2)
    assert ((change[1:] * change[:-1] < 0) & (np.abs(change[1:]) > 0.05)).mean() < 0.02


def test_table_is_close_to_the_exact_network():
    env = AdaptiveCBFFilter(make(), RELEASED)
    states, obstacles = rollout(env)[0][::3], env.unwrapped.layout.obstacles
    fast, exact = (SafetyFilter.adaptive(predictor=RELEASED, tabulate=t) for t in (True, False))
    errors = np.abs(
        [fast.assess(s, obstacles).cvar - exact.assess(s, obstacles).cvar for s in states]
    )
    assert 0 < errors.mean() < 0.05 and np.quantile(errors, 0.99) < 0.25
    times = [
        len(rollout(AdaptiveCBFFilter(make(), RELEASED, tabulate=t))[0]) for t in (True, False)
    ]
    assert times[0] == pytest.approx(times[1], rel=0.03)


def test_smooth_rule_is_the_documented_average():
    safety = SafetyFilter.adaptive(predictor=RELEASED, selector=INSTANT)
    judged = safety.assess(SCENE[0], SCENE[2])
    assert 0 < judged.survivors.sum() < len(judged.candidates)
    score = np.log(2 / (1 / judged.candidates).sum(axis=1)) / INSTANT.temperature
    score -= (
        INSTANT.kappa * np.logaddexp(0, judged.safety_loss)
        + INSTANT.delay_weight * judged.deadlock_time
    )
    expected = 1 / np.average(
        1 / judged.candidates, axis=0, weights=np.exp(score) * judged.survivors
    )
    assert safety(*SCENE).gamma == pytest.approx(expected, rel=1e-4)


def test_hard_rule_takes_the_least_deadlock_time():
    safety = SafetyFilter.adaptive(predictor=RELEASED, selector="hard")
    judged = safety.assess(SCENE[0], SCENE[2])
    chosen = (judged.candidates == safety(*SCENE).gamma).all(axis=1)
    assert judged.survivors[chosen].item()
    assert (
        judged.deadlock_time[chosen].item() <= judged.deadlock_time[judged.survivors].min() + 0.05
    )


@pytest.mark.parametrize("cut", [{"max_cvar": -1.0}, {"max_jrd": -1.0}])
def test_fallbacks_when_nothing_survives(cut):
    result = SafetyFilter.adaptive(predictor=RELEASED, selector=replace(INSTANT, **cut))(*SCENE)
    assert result.fell_back and result.gamma[0] < 3
    assert not SafetyFilter.adaptive()(*SCENE).fell_back


def test_step_down_lowers_the_previous_gains():
    safety = SafetyFilter.adaptive(
        predictor=RELEASED, selector=replace(Selector.named("hard"), max_cvar=0.01)
    )
    assert safety((0, 0, 0, 0.9), (0, 0), []).gamma == (8, 8)
    assert safety(*SCENE).gamma == pytest.approx((7.6, 7.6))


def test_gate_looks_at_every_near_obstacle():
    discs = [(0.0, 0.65, 0.3), (0.85, 0.0, 0.3)]  # the nearest is beside; the second is dead ahead
    needed = 2 * 0.85 / (0.85**2 - 1.01 * 0.36)
    timid = replace(INSTANT, temperature=99.0, cuts=False, delay_weight=0, obstacles=1)
    gated, free = (
        SafetyFilter.adaptive(predictor=RELEASED, selector=replace(timid, gate=g))(
            (0, 0, 0, 1), (0, 0), discs
        )
        for g in (True, False)
    )
    assert max(free.gamma) < needed <= max(gated.gamma)


def test_custom_selector():
    assert SafetyFilter.adaptive(predictor=RELEASED, selector=lambda judged: judged.candidates[0])(
        *SCENE
    ).gamma == (
        0.7,
        0.7,
    )
    with pytest.raises(ValueError, match="selector's gains"):
        SafetyFilter.adaptive(predictor=RELEASED, selector=lambda judged: (0, 1))(*SCENE)


def test_another_robot_warns_once_with_the_command():
    with pytest.warns(
        PredictorMismatchWarning, match="dacbf fit --robot a_max=0.37 --dt 0.04"
    ) as caught:
        SafetyFilter.adaptive(Robot(a_max=0.37), RELEASED, dt=0.04)
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        SafetyFilter.adaptive(Robot(a_max=0.37), RELEASED, dt=0.04)


def test_shipped_predictors_share_data_seed_and_budget():
    curated, uncurated = load_predictor("curated"), load_predictor("uncurated")
    assert all(curated.record[key] == uncurated.record[key] for key in ("data", "seed", "training"))
    assert curated.record["curation"] and not uncurated.record["curation"]
    assert curated.domain.schedule == uncurated.domain.schedule


def test_predictor_files(tmp_path):
    path, original = tmp_path / "p.safetensors", load_predictor()
    original.save(path)
    assert load_predictor(path).fingerprint == original.fingerprint
    whole = path.read_bytes()
    with safetensors.safe_open(path, "numpy") as file:
        header = json.loads(file.metadata()["dacbf"])

    def saved(tensors=original.tensors, **changes):
        return safetensors.numpy.save(tensors, {"dacbf": json.dumps(header | changes)})

    for content, message in [
        (whole[:-100], "truncated"),
        (b"\x80\x04not ours", "not a dacbf-gym predictor"),
        (safetensors.numpy.save({"x": np.zeros(1)}), "not a dacbf-gym predictor"),
        (saved(version=5), "version 5 is newer"),
        (saved(domain=header["domain"] | {"schedule": [1.0]}), "damaged"),
        (saved(domain=header["domain"] | {"schedule": [0.0] * 181}), "damaged"),  # not its anchors'
        (saved(domain=header["domain"] | {"restraint": 2}), "damaged"),
        (saved(domain=header["domain"] | {"robots": {"dt": [1, 0]}}), "damaged"),
        (saved(original.tensors | {"weight1": np.zeros((3, 2, 2), "f")}), "damaged"),
        (saved(original.tensors | {"label_std": np.float32([np.nan, 1])}), "not finite"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"p.safetensors.*{message}"):
            load_predictor(path)
