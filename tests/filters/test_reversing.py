import numpy as np
import pytest
from support import make

from dacbf_gym import InputError, Layout, Lidar, Robot, SafetyFilter
from dacbf_gym.wrappers import AdaptiveCBFFilter

ROBOT = Robot(v_min=-0.6)
WALL_BEHIND = Layout(start=(0, 0), goal=(9, 9), walls=[(-3, -5, -3, 5)])


def speeds(env, actions):
    env.reset(seed=0)
    infos = [env.step(action)[-1] | {"v": env.unwrapped.state[3]} for action in actions]
    return np.array([info["v"] for info in infos]), infos


@pytest.mark.parametrize("sensing", ["map", Lidar(fov=2 * np.pi)])
def test_it_backs_up_to_a_wall_and_drives_off_again(sensing):
    actions = [(-1, 0)] * 200 + [(1, 0)] * 80
    assert any(
        info["collision"] for info in speeds(make(layout=WALL_BEHIND, robot=ROBOT), actions)[1]
    )
    env = AdaptiveCBFFilter(
        make(layout=WALL_BEHIND, robot=ROBOT), sensing=sensing, steer_assist=False
    )
    v, infos = speeds(env, actions)
    assert v.min() == pytest.approx(-0.6) and v[-1] == pytest.approx(1.0)
    assert 0.0 < infos[199]["clearance"] < 0.05 and all(i["filter"]["guaranteed"] for i in infos)


def test_a_change_of_gear_passes_unchanged():
    actions = [(0.37, 0.2)] * 20 + [(-0.83, -0.4)] * 30 + [(0.61, 0)] * 30
    open_road = Layout(start=(0, 0), goal=(9, 9))
    expected, _ = speeds(make(layout=open_road, robot=ROBOT), actions)
    v, infos = speeds(AdaptiveCBFFilter(make(layout=open_road, robot=ROBOT)), actions)
    assert v == pytest.approx(expected, abs=1e-6) and v.min() < -0.4 and v[-1] > 0
    assert not any(info["filter"]["intervened"] for info in infos)


def test_it_never_reverses_unasked():
    result = SafetyFilter.fixed(ROBOT, margin=0.2)((0, 0, 0, 0), (0.5, 0), [(0.5, 0, 0.1)])
    assert result.control[0] == 0.0


def test_actuator_noise_voids_the_promise_of_a_robot_that_can_reverse():
    assert "holds a robot still" in SafetyFilter.fixed(ROBOT, actuator_noise=0.1).why_not(
        (0, 0, 0, 0), []
    )


@pytest.mark.parametrize("v_min", [0.1, -1.1, np.nan])
def test_v_min_lies_between_minus_v_max_and_zero(v_min):
    with pytest.raises(InputError, match="v_min"):
        Robot(v_min=v_min)


def test_a_turn_that_cannot_end_at_once_is_planned_for():
    """The straight stop clears the disc. The arc that the robot is bound to does not."""
    safety = SafetyFilter.fixed(Robot(w_max=1.0), 1000.0, alpha_max=0.5)
    for _ in range(60):
        turn = safety((0, 0, 0, 1), (0, 1), []).control[1]
    assert turn == 1.0 and SafetyFilter.fixed().guarantees((0, 0, 0, 1), [(0.8, 0.6, 0.1)])
    assert "cannot stop" in safety((0, 0, 0, 1), (0, 0), [(0.8, 0.6, 0.1)]).reason
