"""One small file of each format, and what is read from each."""

import contextlib
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from dacbf_gym import Layout, OccupancyGrid, Person, load_predictor, save_layout
from dacbf_gym.adaptation.scales import RobotRange
from dacbf_gym.learning.dataset import Dataset, load_dataset, save_dataset
from dacbf_gym.learning.sweep import Sweep
from dacbf_gym.policies.room import Room
from dacbf_gym.policies.saved import MlpPolicy

SUITE = """
layouts = ["layout.toml"]
policies = ["goal"]
filters = ["fixed:2,2"]
shield = [true]
sensing = "lidar"
episodes = 1
max_steps = 40
"""


def layout():
    """One with every key of the format."""
    return Layout(
        [(3, 0.2, 0.4)],
        (0, 0, 0.1, 0.2),
        (6, 0),
        (-1, 7, -3, 3),
        0.4,
        30,
        "stored",
        walls=[(0, -2, 6, -2)],
        polygons=[[(4, 1), (5, 1), (5, 2)]],
        grid=OccupancyGrid(np.eye(3, 4, dtype=bool), 0.25, (1, 1.5, 0.1), closed=False),
        people=[(6, -1, 0.25, -0.3, 0), Person([(1, 5, -1.5), (4, 5, 0)], 0.2)],
    )


def write_predictor(path):
    """Two members of the shipped ensemble, with its schedule and its range of robots."""
    shipped = load_predictor()
    tensors = {
        name: tensor[:2].copy() if name.startswith(("weight", "bias")) else tensor
        for name, tensor in shipped.tensors.items()
    }
    replace(shipped, tensors=tensors, record={"note": "stored"}).save(path)


def write_policy(path):
    rng, room = np.random.default_rng(0), Room(nearest=2)
    sizes = (room(np.zeros(12)).size, 4), (4, 2)
    layers = [
        (rng.normal(0, 0.3, (m, n)).astype(np.float32), rng.normal(0, 0.1, m).astype(np.float32))
        for n, m in sizes
    ]
    needs = {"hold": 5, "dt": 0.05, "env": {"nearest": 2}}
    MlpPolicy(layers, {"needs": needs}, room).save(path)


def write_run(folder):
    """The benchmark runs elsewhere, as only two of its outputs are read again."""
    from dacbf_gym.cli import main

    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        save_layout(layout(), "layout.toml")
        Path("suite.toml").write_text(SUITE)
        try:
            main(["bench", "--suite", "suite.toml", "--workers", "1", "--out", "run"])
        except SystemExit as stop:
            if stop.code:
                raise
        shutil.copytree("run/chunks", folder / "chunks")
        shutil.copy("run/episodes.csv", folder / "expected.csv")
        record = Path("run/run.json").read_text().replace(str(Path.cwd()), ".")
        (folder / "run.json").write_text(record)


def write_files(folder):
    save_layout(layout(), folder / "layout.toml")
    sweep = Sweep(robots=RobotRange())
    rows = sweep.chunk(0, 0, 30)[[0, 1, -1]]  # of two robots
    save_dataset(Dataset(rows[:, :-4], rows[:, -4:], sweep), folder / "data.csv")
    write_predictor(folder / "predictor.safetensors")
    write_policy(folder / "policy.safetensors")
    write_run(folder / "run")


def read_files(folder):
    data = load_dataset(folder / "data.csv")
    predictor = load_predictor(folder / "predictor.safetensors")
    policy = MlpPolicy.load(folder / "policy.safetensors")
    return {
        "dataset": np.hstack([data.situations, data.outcomes]),
        "predictor": predictor.assess(np.array([[1.5, 0.8, 0.2, 1, 2, 0.3], [1, 1, 0, 6, 9, 0.2]])),
        "policy": policy(np.linspace(-0.5, 0.9, 24).reshape(2, 12)),
    }
