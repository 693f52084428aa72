"""Time limits, and runs that outlive the code or the predictor that made them."""

import json
import shutil
from pathlib import Path

import pytest
from release_record import V1
from support import read_rows

from dacbf_gym import Layout, Robot
from dacbf_gym.harness.episodes import run_chunk
from dacbf_gym.harness.job import Job
from dacbf_gym.harness.suite import Suite
from dacbf_gym.harness.time_limit import step_cap

REPLAY = "play --replay run --speed 100 --record a.gif --episode"
RESUME = "bench --out run --resume --workers 1"


def edit(path, change):
    content = json.loads(Path(path).read_text(encoding="utf-8"))
    change(content)
    Path(path).write_text(json.dumps(content))


def test_the_cap_is_a_time_that_grows_with_the_task():
    road = Layout([], (0, 0), (12, 0))
    assert [step_cap(road, Robot(), dt) for dt in (0.05, 0.01, 0.1)] == [1200, 6000, 600]
    assert step_cap(road, Robot(v_max=2, a_max=2), 0.05) == 1200
    assert step_cap(road, Robot(v_max=0.1), 0.05) * 0.05 > 4 * 120
    assert step_cap(Layout([], (0, 0), (0, 500)), Robot(), 0.05) * 0.05 > 4 * 500
    assert step_cap(Layout([], (0, 0), (0, 500), time_limit=7), Robot(), 0.05) == 140


@pytest.mark.parametrize("options", [{"env": {"dt": 0.01}}, {"robots": ("v_max=0.15",)}])
def test_a_fast_clock_or_a_slow_robot_still_arrives(options):
    job = Job(Suite(filters=("fixed:2,2",), shield=(True,), episodes=1, **options))
    (row,) = run_chunk(job, 0, 0)["rows"]
    assert row["outcome"] == "goal" and row["time"] / job.suite.env.get("dt", 0.05) > 1200


def test_a_version_1_run_resumes_and_replays_with_its_1200_steps(dacbf):
    def at_200_hz(record):
        record["identity"]["suite"] |= {"max_steps": None, "env": {"dt": 0.005}}
        record["identity"]["layouts"]["stored"] |= {"time_limit": None}

    shutil.copytree(V1 / "run", "run", ignore=shutil.ignore_patterns("0-0.json"))
    edit("run/run.json", at_200_hz)
    assert dacbf(RESUME)[0] == 0
    (row,) = read_rows("run/episodes.csv")
    assert (row["outcome"], row["time"]) == ("timeout", "6.0")
    status, output = dacbf(REPLAY, 0)
    assert status == 0 and "timeout after 6 s" in output


def test_a_version_1_run_still_belongs_to_the_command_that_made_it(dacbf):
    shutil.copytree(V1 / "run", "run")
    shutil.copy(V1 / "layout.toml", ".")
    line = f"{RESUME} --layout layout.toml --policy goal --filter fixed:2,2 --shield --episodes 1"
    assert dacbf(line, "--max-steps", 40)[0] == 0
    assert "different max_steps" in dacbf(line, "--max-steps", 41)[1]


@pytest.mark.parametrize("compensate", [True, False])
def test_a_condition_may_keep_noise_and_delay_from_the_filter(compensate):
    condition = {"env": {"position_noise": 0.02, "delay": 2}}
    condition |= {} if compensate else {"compensate": False}
    job = Job(Suite(filters=("fixed:2,2",), shield=(True,), conditions=(condition,)))
    env = job.add_filter(job.cells[0], job.make_env(job.cells[0]))
    assert env.reset(seed=0)[1]["filter"]["guaranteed"] == compensate


def test_a_version_1_run_opens_whole_and_is_not_passed_off_as_replayed(dacbf):
    shutil.copytree(V1 / "run", "run")
    assert dacbf(RESUME)[0] == 0
    (stored,) = json.loads((V1 / "run/chunks/0-0.json").read_text())["rows"]
    (row,) = read_rows("run/episodes.csv", without=())
    assert all(row[key] == str(value) for key, value in stored.items()) and row["time_lost"] == ""
    assert Path("run/run.json").read_bytes() == (V1 / "run/run.json").read_bytes()
    status, output = dacbf(REPLAY, 0)  # it was steered by other rules
    assert status == 2 and "made by an earlier release" in output and "episode 0" in output


@pytest.fixture
def run(dacbf):
    """Episodes 0 to 2 are of fixed gains, and 3 to 5 of da-cbf."""
    line = "bench --layout random-16 --policy goal --filter fixed:2,2 da-cbf --shield --episodes 3"
    assert dacbf(line, "--max-steps", 60, "--workers", 1, "--out", "run")[0] == 0
    return read_rows("run/episodes.csv")


def test_after_a_new_shipped_predictor(dacbf, run):
    cause = "the shipped predictor of 'da-cbf' is not the one that the run used"
    edit("run/run.json", lambda record: record["identity"]["inputs"].update({"da-cbf": "old"}))
    Path("run/episodes.csv").unlink()
    status, output = dacbf(RESUME)
    assert status == 0 and cause in output and read_rows("run/episodes.csv") == run
    assert dacbf(REPLAY, 0)[0] == 0
    status, output = dacbf(REPLAY, 3)
    assert status == 2 and cause in output
    Path("run/chunks/1-0.json").unlink()
    status, output = dacbf(RESUME)
    assert status == 2 and cause in output and not Path("run/chunks/1-0.json").exists()


@pytest.mark.parametrize(
    ("updated", "cause"), [("dacbf-gym", "another release"), ("numba", "numba old (now")]
)
def test_after_an_update_a_run_goes_on_only_if_every_episode_is_the_same(
    dacbf, run, updated, cause
):
    def outdate():
        edit("run/run.json", lambda record: record["software"].update({updated: "old"}))
        Path("run/chunks/1-0.json").unlink()

    outdate()
    assert dacbf(RESUME)[0] == 0 and read_rows("run/episodes.csv") == run
    assert '"old"' not in Path("run/run.json").read_text(encoding="utf-8")

    edit("run/chunks/0-0.json", lambda chunk: chunk["rows"][2].update(path_length=9.0))
    outdate()
    for line in (RESUME, f"{REPLAY} 2"):
        status, output = dacbf(line)
        assert status == 2 and cause in output and "episode 2 was recorded" in output
    assert not Path("run/chunks/1-0.json").exists()
