import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support import ROOT, read_rows

from dacbf_gym import Layout, save_layout
from dacbf_gym.harness.store import RunFolder

SMALL = (
    "bench --policy goal random --filter none fixed-high da-cbf --episodes 2 --workers 1 --out run"
)


@pytest.mark.usefixtures("unsteered")
def test_bench_writes_everything_and_replays_exactly(dacbf):
    status, output = dacbf(f"{SMALL} --layout random-16 single --sweep 1,2 --max-steps 400")
    rows, summary = read_rows("run/episodes.csv"), json.loads(Path("run/summary.json").read_text())
    assert (
        status == 0
        and "da-cbf" in output
        and len(rows) == summary["episodes"] == 2 * 2 * (2 * 5 + 4)
    )
    assert {row["shield"] for row in rows if row["outcome"] == "collision"} == {"False"}
    assert {
        g["episodes"] for g in summary["groups"] if (g["layout"], g["policy"]) == ("single", "goal")
    } == {1}
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 4 and "//" not in re.sub(r"base64,[^\"]*", "", page)
    assert page.count("dacbf play --replay run --episode") == sum(
        row["outcome"] != "goal" for row in rows
    )
    assert len(list(Path("run").glob("*.pdf"))) == 4 and Path("run/table.tex").exists()

    crash = next(
        row
        for row in rows
        if (row["filter"], row["outcome"], row["seed"]) == ("fixed-high", "collision", "1")
    )
    status, output = dacbf(
        f"play --replay run --episode {crash['episode']} --speed 8 --record crash.gif"
    )
    assert status == 0 and "matches the recorded episode exactly" in output
    with Image.open("crash.gif") as gif:
        assert gif.n_frames > 3

    before = Path("run/episodes.csv").read_bytes()
    assert (
        "already exists" in dacbf(SMALL)[1] and "holds another run" in dacbf(f"{SMALL} --resume")[1]
    )
    assert Path("run/episodes.csv").read_bytes() == before


def test_a_finished_run_is_retold_for_a_papers_column(dacbf):
    line = "bench --policy goal --filter fixed:2 fixed:3 --episodes 2 --workers 1 --out run"
    assert dacbf(line)[0] == 0
    before, name = Path("run/episodes.csv").read_bytes(), "<b>My_own:long/method #1 at 100%"
    options = "--subject fixed:2 --reference fixed:3 --name"
    assert dacbf(f"bench --out run --resume {options}", f"fixed:2={name}")[0] == 0
    assert Path("run/episodes.csv").read_bytes() == before
    assert RunFolder("run").load_job().suite.presentation["names"] == {"fixed:2": name}
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert '<tr class="subject"><td>&lt;b&gt;My_own' in page and "<b>" not in page
    for path in Path("run").glob("*.png"):
        with Image.open(path) as picture:
            ink = np.array(picture.convert("L")) < 200
        assert ink.shape[1] == 975, path  # 3.25 inches
        assert not (ink[[0, -1]].any() or ink[:, [0, -1]].any()), f"{path} is cut off"
    if shutil.which("pdflatex"):
        head = r"\documentclass{article}\usepackage{booktabs,tabularx}\textwidth=3.25in"
        Path("a.tex").write_text(head + r"\begin{document}\input{run/table}\end{document}")
        command = ["pdflatex", "-interaction=nonstopmode", "a.tex"]
        assert b"Overfull" not in subprocess.run(command, check=True, capture_output=True).stdout


def test_hostile_names_stay_text(dacbf):
    name = "=1+1 <script>alert(1)</script> $\\bad{$ [/red] 100%_"
    save_layout(Layout([(3, 0.2, 0.3)], (0, 0), (5, 0), name=name), "a.json")
    status, output = dacbf("bench --layout a.json --policy ram --filter none --workers 1 --out run")
    assert (
        status == 0 and name in output and read_rows("run/episodes.csv")[0]["layout"] == f"'{name}"
    )
    assert "<script>" not in Path("run/report.html").read_text() + Path("run/table.md").read_text()
    assert (
        "&lt;script&gt;" in Path("run/report.html").read_text()
        and r"100\%\_" in Path("run/table.tex").read_text()
    )


def test_a_failing_policy_costs_only_its_episode(dacbf):
    Path("fragile.py").write_text("def act(observation, seed):\n    return [1 / (seed - 1), 0]\n")
    status, output = dacbf(
        "bench --layout single --policy fragile:act --filter none --episodes 3 --max-steps 9 --out run"
    )
    rows = read_rows("run/episodes.csv")
    assert status == 1 and "ZeroDivisionError" in output and "ZeroDivisionError" in rows[1]["error"]
    assert [row["outcome"] for row in rows] == ["timeout", "error", "timeout"]


def test_the_example_suite_with_its_plugins(dacbf):
    assert (
        dacbf("bench --episodes 1 --workers 1 --out run --suite", ROOT / "examples/suite.toml")[0]
        == 0
    )
    own = [
        row
        for row in read_rows("run/episodes.csv")
        if (row["policy"], row["filter"]) == ("plugins:cautious", "plugins:roomy")
    ]
    assert [row["outcome"] for row in own] == ["goal"] * 4


@pytest.mark.parametrize("suite", ["quick", "paper", "stress", "rl"])
def test_built_in_suites_resolve(suite):
    from dacbf_gym.harness.job import Job
    from dacbf_gym.harness.suite import load_suite

    cells = Job(load_suite(suite)).cells
    assert {cell.filter for cell in cells} >= {"fixed-high", "da-cbf"}
    assert (
        suite != "stress"
        or sum(len(c.seeds) for c in cells if "compensated" in c.condition) == 5000
    )


def test_the_shipped_policy_and_the_oracle_arrive(dacbf):
    assert (
        dacbf(
            "bench --layout single --policy rl --filter da-cbf oracle --shield --workers 1 --out run"
        )[0]
        == 0
    )
    assert [row["outcome"] for row in read_rows("run/episodes.csv")] == ["goal", "goal"]


def test_mp4_and_side_by_side(dacbf):
    ffmpeg = pytest.importorskip("imageio_ffmpeg")
    assert (
        dacbf("play --policy goal --filter fixed-low da-cbf --max-steps 10 --record a.mp4")[0] == 0
    )
    assert ffmpeg.count_frames_and_secs("a.mp4")[0] == 11


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("bench --filter da-cfb", "did you mean 'da-cbf'"),
        ("bench --filter fixed:1,-2", "must be above 0"),
        ("bench --policy nowhere:thing", "cannot load"),
        ("bench --policy missing.zip", "no such file"),
        ("bench --policy bad.zip", "not a readable stable-baselines3 model"),
        ("bench --layout missing.toml", "missing.toml: cannot be read"),
        ("bench --robot radius=big", "radius must be a number"),
        ("bench --suite typo.toml", "did you mean 'episodes'"),
        ("bench --subject da-cfb", "subject: unknown filter 'da-cfb': did you mean 'da-cbf'"),
        ("bench --subject rule --reference rule", "both the subject and the reference"),
        ("bench --filter rule --reference rule", "needs another filter"),
        ("bench --shield --reference none", "'none' has no shield"),
        ("bench --name Ours", "FILTER=NAME"),
        ("bench --name rule=A da-cbf=A", "both be shown as 'A'"),
        ("bench --filter arcs:-1", "the berth must be at least 0"),
        ("bench --filter arcs --sensing lidar --out run", "needs the map"),
        ("bench --resume", "needs --out"),
        ("bench --filter none --out bad.zip", "a folder is needed"),
        ("fit --out f --device nonsense", "not available"),
        ("curate bad.zip", "no column named"),
        ("certify --predictor bad.zip", "truncated"),
        ("certify --gap 0,1", "least gap"),
        ("train-rl --algorithm dqn", "unknown algorithm"),
        ("play", "no display"),
        ("play --policy goal --record a.avi", "unknown recording type"),
    ],
)
def test_mistakes_end_in_one_clear_line(dacbf, line, message):
    Path("bad.zip").write_text("not a zip")
    Path("typo.toml").write_text("episodse = 3")
    status, output = dacbf(line)
    assert status == 2 and message in output and "Traceback" not in output


def test_a_missing_extra_names_its_command(dacbf, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    status, output = dacbf("generate --out d.csv --scheduler tcp://127.0.0.1:1")
    assert status == 2 and '".[cluster]"' in output


def test_layout_command_converts_a_csv(dacbf):
    Path("a.csv").write_text("x;y;r\n3;0,5;0,4\n")
    assert dacbf("layout a.csv --start -1,0 --goal 8,0 --out a.toml")[0] == 0
    shutil.move("a.toml", "b.toml")
    assert "[3.0, 0.5, 0.4]" in dacbf("layout b.toml")[1]


def test_keep_path_and_berth_reach_the_filters(dacbf):
    line = "bench --layout single --policy goal --filter da-cbf --shield --episodes 1 --workers 1"
    rows = []
    for n, flag in enumerate(("", "--berth 0.4", "--keep-path")):
        assert dacbf(f"{line} --max-steps 400 --out run{n} {flag}")[0] == 0
        rows += read_rows(f"run{n}/episodes.csv")
    assert [row["outcome"] for row in rows] == ["goal", "goal", "timeout"]
    assert float(rows[1]["min_clearance"]) > float(rows[0]["min_clearance"]) + 0.1
