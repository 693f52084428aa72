"""`--sensing lidar` in benchmarks."""

import json
import shutil
from pathlib import Path

import pytest
from release_record import V1
from support import read_rows

from dacbf_gym.envs.lidar import Lidar
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.suite import Suite

BENCH = "bench --layout single --policy ram --filter fixed-high --shield --workers 1 --out run"
FIXED = {"layouts": ("single",), "filters": ("fixed-high",), "shield": (True,)}


def test_a_run_keeps_its_lidar_for_the_report_the_replay_and_the_resume(dacbf):
    # It sees less far than the robot needs to stop from full speed, so the episode shows its use.
    Path("short.toml").write_text("episodes = 1\nmax_steps = 40\nsensing = {range_max = 0.6}")
    status, output = dacbf(f"{BENCH} --suite short.toml --sensing lidar")
    assert status == 0 and "720 beams over 270°, to 0.6 m" in output
    assert "to 0.6 m" in Path("run/report.html").read_text(encoding="utf-8")
    (row,) = read_rows("run/episodes.csv")
    assert int(row["shield_activations"]) > 0 and float(row["min_clearance"]) > 1.0

    output = dacbf("play --replay run --episode 0 --speed 100 --record a.gif")[1]
    assert "matches the recorded episode exactly" in output
    assert "different sensing" in dacbf(f"{BENCH} --suite short.toml --sensing map --resume")[1]
    shutil.rmtree("run/chunks")
    assert dacbf("bench --out run --resume --workers 1")[0] == 0
    assert read_rows("run/episodes.csv") == [row]


def test_a_run_from_before_the_option_was_one_on_the_map(dacbf):
    shutil.copytree(V1 / "run", "run")
    shutil.copy(V1 / "layout.toml", ".")
    assert "sensing" not in json.loads(Path("run/run.json").read_text())["identity"]["suite"]
    status, output = dacbf(
        "bench --out run --resume --layout layout.toml --policy goal --filter fixed:2,2 --shield "
        "--episodes 1 --max-steps 40 --sensing lidar"
    )
    assert status == 2 and "different sensing" in output


def test_a_noisy_lidar_makes_the_seed_count():
    for noise, episodes in ((0.0, 1), (0.01, 5)):
        suite = Suite(**FIXED, episodes=5, repeat=False, sensing=Lidar(noise=noise))
        assert Job(suite).episodes == episodes


def test_a_condition_may_have_its_own_sensing():
    job = Job(Suite(**FIXED, conditions=({}, {"name": "scan", "filter": {"sensing": "lidar"}})))
    assert [job.add_filter(c, job.make_env(c)).lidar for c in job.cells] == [None, Lidar()]


def test_a_plug_in_gets_the_lidar_or_is_refused(tmp_path):
    (tmp_path / "seeing.py").write_text(
        "from dacbf_gym.wrappers import FixedCBFFilter\n"
        "def scans(env, sensing='map'): return FixedCBFFilter(env, sensing=sensing)\n"
        "def maps(env): return FixedCBFFilter(env)\n"
    )
    job = Job(Suite(filters=("seeing:scans",), sensing="lidar", folder=str(tmp_path)))
    assert job.add_filter(job.cells[0], job.make_env(job.cells[0])).lidar == Lidar()
    with pytest.raises(ValueError, match="give it a parameter `sensing`"):
        Job(Suite(filters=("seeing:maps",), sensing="lidar", folder=str(tmp_path)))


@pytest.mark.parametrize("sensing", ["radar", 3, {"beam": 9}, {"beams": 1}])
def test_bad_sensing_is_named(sensing):
    with pytest.raises(ValueError, match="sensing"):
        Suite(sensing=sensing)


def test_play_passes_the_option_on(dacbf):
    assert "unknown sensing" in dacbf("play --policy goal --sensing radar --record a.gif")[1]
