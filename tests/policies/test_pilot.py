import math

import numpy as np
import pytest
from support import make

from dacbf_gym import InputError, Lidar, Robot, Scan
from dacbf_gym.policies.pilot import Pilot
from dacbf_gym.policies.room import Room
from dacbf_gym.policies.saved import MlpPolicy

OPEN = Scan([math.inf] * 360, -math.pi, math.tau / 360, 0.1, 10.0)
SEEN = {"observation": "lidar", "lidar_rays": 32, "sensor_range": 5.0}


def seeker(inputs, record, room=None):
    """Full throttle, and a turn by the sine of the goal's bearing."""
    weight = np.zeros((2, inputs), np.float32)
    weight[1, 2] = 1
    return MlpPolicy([(weight, np.array((1, 0), np.float32))], record, room)


def test_it_sees_through_a_scan_what_the_env_shows():
    env, pilot = make(**SEEN).unwrapped, Pilot(seeker(36, {"needs": {"env": SEEN}}))
    errors = []
    for seed in range(10):
        env.reset(seed=seed)
        for _ in range(40):
            shown = env.step((1, 0.3))[0]
        x, y, heading, speed = env.state
        goal = complex(*np.subtract(env.layout.goal, (x, y))) * np.exp(-1j * heading)
        scan = env.scan(Lidar(beams=1440, fov=math.tau, mount=(0.05, 0.02, 1.0)))
        errors.append(abs(pilot.observe((goal.real, goal.imag), speed, scan) - shown))
        assert shown[4:].min() < 1
    assert np.max(errors, axis=0)[:4].max() < 1e-5 and np.mean(np.array(errors) < 0.01) > 0.97


def test_it_holds_actions_and_stays_near_the_measured_speed(tmp_path):
    seeker(21, {"needs": {"hold": 5}}, Room()).save(tmp_path / "policy.safetensors")
    pilot = Pilot(tmp_path / "policy.safetensors", Robot(w_max=2))
    commands = np.array([pilot((0, -1 if step else 1), 0.0, OPEN) for step in range(20)])
    assert commands[:, 1].tolist() == [2] * 5 + [-2] * 15
    assert commands[:, 0] == pytest.approx(np.minimum(0.025 * np.arange(1, 21), 0.2))


def test_a_policy_that_needs_a_map_is_refused():
    with pytest.raises(InputError, match="--observation lidar"):
        Pilot(seeker(24, {}))
