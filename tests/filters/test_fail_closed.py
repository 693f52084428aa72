"""Whatever goes wrong in a step, no command gets through, and nothing is promised."""

import copy
import math
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from release_record import V1
from support import make

from dacbf_gym import (
    Layout,
    PredictorMismatchWarning,
    Robot,
    SafetyFilter,
    Scan,
    VelocityFilter,
)
from dacbf_gym.adaptation import choosing
from dacbf_gym.wrappers import FixedCBFFilter

FREE, BLOCKED = np.array([(9.0, 9.0, 0.3)]), np.array([(1.65, 0.0, 0.3)])
CRUISING = np.array((0.0, 0.0, 0.0, 1.0))


def assert_brakes(result):
    assert result.control.tolist() == [-0.5, 0] and result.intervened and result.shielded
    assert not result.guaranteed and "could not finish" in result.reason


@pytest.mark.parametrize("velocity", [False, True])
def test_a_step_that_the_kernel_refuses_brakes_and_is_no_stale_one(velocity, monkeypatch):
    """As if the checks in Python and those in the kernel had come to disagree."""
    guard = VelocityFilter(gamma=2) if velocity else SafetyFilter.fixed()
    inputs = ((1, 0), (1, 0)) if velocity else (CRUISING, (0.5, 0))
    assert guard(*inputs, FREE).guaranteed
    unfit = np.array([(2.0, 0.0, -1.0)])
    for module in ("inputs", "velocity"):
        monkeypatch.setattr(f"dacbf_gym.filters.{module}.checked_rows", lambda rows: rows)
    assert_brakes(result := guard(*inputs, unfit))
    assert not velocity or result.command == pytest.approx((0.975, 0))


@pytest.mark.parametrize("answer", [(math.nan, 0.0), (0.5, math.nan), (math.inf, 0.0)])
def test_a_solver_whose_answer_is_no_number_brakes(answer):
    class Broken(SafetyFilter):
        def _solve(self, *problem):
            return *answer, True

    assert_brakes(Broken(None, 0.05, (1.0, 1.0))(CRUISING, (0.5, 0), FREE))


def test_a_solver_cannot_make_the_shield_count_on_more_than_the_robot_has():
    class Boastful(SafetyFilter):
        def _solve(self, *problem):
            return -20.0, 9.0, True

    assert Boastful(None, 0.05, (1.0, 1.0))(CRUISING, (0, 0), FREE).control.tolist() == [-0.5, 0.5]


@pytest.mark.parametrize("velocity", [False, True])
def test_threads_that_share_a_filter_get_their_own_answers(velocity):
    guard = VelocityFilter(gamma=2) if velocity else SafetyFilter.fixed(gamma=2)
    inputs = ((1, 0), (1, 0)) if velocity else (CRUISING, (0.5, 0))
    scans = [Scan(np.full(90, far), -np.pi, np.pi / 45, 0.1, 20.0) for far in (15.0, 1.0)]
    guard(*inputs, FREE), guard(*inputs, scans[0])
    together, interval = threading.Barrier(4), sys.getswitchinterval()

    def binds(seen):
        together.wait()
        return {guard(*inputs, seen).binding is not None for _ in range(3000)}

    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as threads:
            answers = list(threads.map(binds, [FREE, np.array([(1.0, 0.1, 0.3)]), *scans]))
    finally:
        sys.setswitchinterval(interval)
    assert answers[0] == answers[2] == {False} and True in answers[1] & answers[3]
    assert velocity or answers[1] == answers[3] == {True}


def test_a_largest_radius_counts_only_with_its_own_index():
    rows = np.random.default_rng(0).uniform((20, -40, 0.1), (60, 40, 0.3), (200, 3))
    rows[100] = 1.2, 0.0, 0.3
    index = Layout(rows, (-9, -9), (-8, -8)).index
    expected = SafetyFilter.fixed()(CRUISING, (0.5, 0), rows)
    assert expected.shielded or expected.control[0] == -0.5
    for given in (index, (rows, 0.3), (rows, index[1]), (index[0], 0.0)):
        assert SafetyFilter.fixed()(CRUISING, (0.5, 0), *given) == expected
    with pytest.raises(ValueError, match="read-only"):
        index[0][0] = 0.0
    with pytest.raises(ValueError, match="finite"):
        SafetyFilter.fixed()(CRUISING, (0.5, 0), rows * np.nan, 0.3)


@pytest.mark.parametrize("name", ["gamma", "margin", "delay", "radius", "robot", "dt", "options"])
@pytest.mark.parametrize("build", [SafetyFilter.fixed, lambda: VelocityFilter(gamma=2)])
def test_a_setting_that_would_be_ignored_is_refused(build, name):
    with pytest.raises(AttributeError, match=f"{name} cannot be changed"):
        setattr(copy.deepcopy(build()), name, 5)


def test_a_wrapper_refuses_such_a_setting_too_and_a_subclass_keeps_its_own():
    with pytest.raises(AttributeError, match="gamma cannot be changed"):
        FixedCBFFilter(make()).gamma = 5

    class Mine(SafetyFilter):
        pass

    mine = Mine(None, 0.05, (1.0, 1.0))
    mine.gamma = 5
    assert mine.gamma == 5


def test_a_selector_without_the_gate_warns_of_a_predictor_that_needs_it(monkeypatch):
    monkeypatch.setattr(choosing, "_warned", set())
    with warnings.catch_warnings(action="error"):
        SafetyFilter.adaptive(
            predictor=V1 / "curated.safetensors", selector="paper", tabulate=False
        )
    with pytest.warns(PredictorMismatchWarning, match="will often collide.*--sweep paper"):
        SafetyFilter.adaptive(selector="paper", tabulate=False)


@pytest.mark.parametrize(("velocity", "drift"), [(False, 0.0), (True, 0.0), (False, 0.005)])
def test_a_stop_that_clears_a_pillar_is_not_given_up_for_a_person(velocity, drift):
    """The person sets off across the robot's way too late for any stop to be safe. A tracker may state
    a `drift` of the pillar."""
    withdrawn = 0
    for sets_off in np.arange(1.9, 2.7, 0.1):
        kind = VelocityFilter if velocity else SafetyFilter.adaptive
        guard, pillar, person = (
            kind(Robot(), velocity_error=0.1, steer_assist=not drift),
            3.8 + 0.6j,
            3.5 - 2.1j,
        )
        place, heading, v, w, reasons = 0j, 0.0, 1.0, 0.0, set()
        for step in range(110):
            walk = (-0.1 + 0.9j) * np.clip(2 * (0.05 * step - sets_off), 0, 1)
            origin, turn = (place, np.exp(-1j * heading)) if velocity else (0, 1)
            p, q, u = (pillar - origin) * turn, (person - origin) * turn, walk * turn
            rows = [(p.real, p.imag, 0.3, drift, 0), (q.real, q.imag, 0.25, u.real, u.imag)]
            if velocity:
                result = guard((1, -2 * heading), (v, w), rows)
            else:
                result = guard((place.real, place.imag, heading, v), (1 - v, -2 * heading), rows)
            place, person = place + 0.05 * v * np.exp(1j * heading), person + 0.05 * walk
            a, w = result.control
            v, heading = np.clip(v + 0.05 * a, 0, 1), heading + 0.05 * w
            assert abs(place - pillar) > 0.6
            reasons.add(result.reason)
        withdrawn += any("may reach" in (reason or "") for reason in reasons)
    assert withdrawn >= 3
