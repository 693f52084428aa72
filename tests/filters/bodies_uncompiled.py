"""Checks of test_bodies.py that would each compile another filter. They run with NUMBA_DISABLE_JIT=1."""

import json
from pathlib import Path

import numpy as np

from dacbf_gym import Layout, Robot, VelocityFilter, wrappers
from dacbf_gym.cli import main
from dacbf_gym.envs.drives import ENVS, MECANUM, SMALL_CAR, VECTOR_ENVS

FILE = Path(__file__).parents[2] / "examples/robot.toml"
WALL = Layout((), (0, 0), (-9, 0), walls=[(0.9, -3, 0.9, 3)])


def keeps_its_arc_up_to_a_wall(robot, wanted):
    guard, command, pose = VelocityFilter(robot, gamma=8.0, keep_path=True), 0 * wanted, np.zeros(3)
    for _ in range(55):
        ends = (np.array([0.9 - 3j, 0.9 + 3j]) - complex(*pose[:2])) * np.exp(-1j * pose[2])
        seen = Layout(walls=[ends.view(float)]).index[0]
        result = guard(wanted, command, seen)
        way, command = complex(*command[:-1]) * np.exp(1j * pose[2]), np.array(result.command)
        pose += 0.05 * np.array([way.real, way.imag, command[-1]])
        assert result.guaranteed and np.allclose(
            command * wanted[0], wanted * command[0], atol=1e-6
        )
    assert 0.0 < WALL.gap_of(robot, pose) < 0.02


def batch_agrees(robot):
    options = {"gamma": 5.0, "steer_assist": False}
    envs = wrappers.vector.FixedCBFFilter(VECTOR_ENVS[robot.drive](2, WALL, robot=robot), **options)
    env = wrappers.FixedCBFFilter(ENVS[robot.drive](WALL, robot=robot), **options)
    envs.reset(seed=0), env.reset(seed=1)
    action, changed = np.array([1.0, 0.3, 0.1][: len(robot.input_limits)]), False
    for _ in range(25):
        together, alone = envs.step([-action, action]), env.step(action)
        assert (together[0][1] == alone[0]).all()
        assert (together[-1]["filter"]["action"][1] == alone[-1]["filter"]["action"]).all()
        changed |= alone[-1]["filter"]["intervened"]
    assert changed


def bench_stores_the_robot_and_not_its_file():
    line = "bench --layout parking --filter fixed:3 --shield --policy goal --episodes 1"
    line += " --max-steps 3 --workers 1 --out run"
    try:
        main([*line.split(), "--robot", f"{FILE},drive=omni"])
    except SystemExit as stop:
        assert not stop.code
    (stored,) = json.loads(Path("run/run.json").read_text())["identity"]["suite"]["robots"]
    assert Robot.parse(stored).drive == "omni" and "footprint=" in stored


for robot in (Robot.parse(str(FILE)), SMALL_CAR, MECANUM, Robot(0.2, 1.0, drive="omni")):
    keeps_its_arc_up_to_a_wall(robot, np.array([0.6, 0.2, 0.15][:: 4 - len(robot.input_limits)]))
    batch_agrees(robot)
bench_stores_the_robot_and_not_its_file()
