"""A short version of benchmarks/physics.py."""

import pytest
from support import benchmark

from dacbf_gym import Layout

pytest.importorskip("mujoco", reason="needs the mujoco extra")
physics = benchmark("physics")


def test_the_sensors_and_the_contacts_agree_with_the_layout():
    layout = Layout(
        [(0, 2, 0.5)], (0, 0, 0, 0), (-5, 0), polygons=[[(2, -1), (3, -1), (3, 1), (2, 1)]]
    )
    base = physics.Base(layout)
    gaps = [layout.clearance(*point) for point in base.scan().points(base.pose)]
    assert len(gaps) > 150 and max(map(abs, gaps)) < 0.011
    while base.pose[0] < 2 - physics.RADIUS - 0.03:
        assert not base.touched
        base.send(0.5, 0)
    assert base.odometry() == pytest.approx((0.5, 0), abs=0.03)
    for _ in range(4):
        base.send(0.5, 0)
    assert base.touched


def test_the_braking_test_finds_what_the_model_holds():
    found = physics.settings()
    assert found["braking"] == pytest.approx(2 * 3.2 / 0.098 / 18.5, rel=0.1)  # torque over mass
    assert found["lag"] == pytest.approx(0.03 + 0.03, abs=0.015)  # latency and smoothing
    assert found["a_max"] < found["braking"] and found["margin"] > found["stray"] > 0


def test_hostile_commands_collide_without_the_filter_and_never_with_it():
    plain, filtered = (
        [physics.physics_hostile(name, seed, 10.0) for seed in (0, 1, 2, 4, 5, 6)]
        for name in ("none", "tested")
    )
    assert physics.total(plain, "touched") >= 4 and physics.total(filtered, "touched") == 0
    assert physics.total(filtered, "metres") > 30 and 0 < min(run["gap"] for run in filtered) < 0.1


def test_the_explorer_crosses_a_barn_like_world():
    run = physics.explore(*physics.barn_task.practice_world(1), "tested", False, 0)
    assert run["arrived"] and run["score"] > 0.4
