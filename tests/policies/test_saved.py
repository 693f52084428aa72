"""What a stored policy observes and needs, and that `bench` and `play` apply it."""

import json
from dataclasses import asdict

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given, settings
from hypothesis import strategies as st
from support import make, read_rows

from dacbf_gym import InputError, Layout
from dacbf_gym.harness.episodes import Episode
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.suite import Suite
from dacbf_gym.policies.needs import Needs
from dacbf_gym.policies.room import DIRECTIONS, Room
from dacbf_gym.policies.saved import MlpPolicy

LIDAR = {"observation": "lidar", "lidar_rays": 12}


def marched(discs, heading, reach=4.0):
    """How far a disc of 0.3 m gets from the origin in each direction, in steps of 2 mm."""
    lengths = np.arange(0.0, reach, 0.002)
    points = np.exp(1j * (heading + DIRECTIONS))[:, None, None] * lengths[:, None]
    touching = (np.abs(points - discs[:, 0] - 1j * discs[:, 1]) < discs[:, 2] + 0.3).any(axis=2)
    return np.where(touching.any(axis=1), lengths[touching.argmax(axis=1)], reach)


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), kind=st.sampled_from(["obstacles", "velocities", "lidar"]))
def test_room_is_how_far_the_robot_can_drive(seed, kind):
    rng = np.random.default_rng(seed)
    centres = rng.uniform(0.9, 5.0, 4) * np.exp(2j * np.pi * rng.random(4))
    discs = np.column_stack([centres.real, centres.imag, rng.uniform(0.1, 0.5, 4)])
    heading = rng.uniform(-3, 3)
    env = make(layout=Layout(discs, (0, 0, heading), (9, 0)), observation=kind, lidar_rays=720)
    observation = np.append(env.reset()[0], 0.7)
    features = Room.of(env)(observation)
    assert [*features[:4], features[-1]] == pytest.approx([*observation[:4], 0.7])
    free = -1.2 * np.log(features[4:21] / 2.0)
    # A ray that grazes a disc may hit or miss it, so the truth is bracketed by two sizes.
    low, high = (marched(np.add(discs, (0, 0, more)), heading) for more in (0.005, -0.02))
    assert (low - 0.01 <= free).all() and (free.clip(max=3.5) <= high + 0.01).all()


def stored(path, needs, room=None):
    rng = np.random.default_rng(0)
    inputs = 16 + (room.added if room else 0)
    layers = [(rng.normal(0, 0.1, (2, inputs)).astype("f"), np.float32([0.8, 0]))]
    MlpPolicy(layers, {"needs": needs}, room).save(path)
    return str(path)


@pytest.mark.parametrize(("dt", "steps"), [(0.05, 4), (0.1, 2), (0.02, 10)])
def test_an_action_is_held_as_long_as_in_training(dt, steps, tmp_path):
    path = stored(tmp_path / "p.safetensors", asdict(Needs(4, 0.05, LIDAR)), Room(**LIDAR))
    job = Job(Suite(policies=(path,), filters=("none",), max_steps=41, env={"dt": dt}))
    episode = Episode(job, job.cells[0])
    for seed in (0, 1):  # the second episode starts in the middle of the first one's hold
        sent = np.array([episode.base.last_command[2] for _ in episode.run(seed)])[1:]
        assert np.flatnonzero(np.diff(sent)).tolist() == list(range(steps - 1, 40, steps))


def test_bench_and_play_give_each_policy_its_own_observation(dacbf):
    stored("p.safetensors", {"hold": 3, "env": LIDAR})
    common = "--filter none --max-steps 9 --policy p.safetensors"
    assert dacbf(f"bench --layout single --workers 1 --episodes 1 --out run {common} rl")[0] == 0
    assert [row["outcome"] for row in read_rows("run/episodes.csv")] == ["timeout"] * 2
    assert "timeout" in dacbf(f"play --record a.gif {common}")[1]
    stored("p.safetensors", {"hold": 4, "env": LIDAR})
    status, output = dacbf("play --replay run --episode 0 --record b.gif")
    assert status == 2 and "p.safetensors" in output


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"record": {"needs": {"hold": 0}}}, "hold"),
        ({"record": {"needs": {"hold": 2.5}}}, "hold"),
        ({"record": {"needs": [5]}}, "table"),
        ({"record": {"needs": {"env": {"delay": 3}}}}, "delay"),
        ({"record": {"needs": {"env": {"observation": "sonar"}}}}, "sonar"),
        ({"room": {"radius": -1}}, "radius"),
        ({"room": {"lidar_rays": 3, "observation": "lidar"}}, "damaged"),
        ({"version": 3}, "version"),
    ],
)
def test_damaged_settings_are_named(change, cause, tmp_path):
    header = {"format": "dacbf-gym policy", "version": 2, "record": {}} | change
    tensors = {"weight0": np.zeros((2, 16), "f"), "bias0": np.zeros(2, "f")}
    safetensors.numpy.save_file(tensors, tmp_path / "p", {"dacbf": json.dumps(header)})
    with pytest.raises(InputError, match=cause):
        MlpPolicy.load(tmp_path / "p")
