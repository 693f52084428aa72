"""What differs on Windows, as far as it can be tried elsewhere."""

import os
import subprocess
import sys
from pathlib import Path

from support import read_rows

from dacbf_gym import Layout, cli, load_layout, save_layout


def in_cp1252(*arguments, cwd):
    done = subprocess.run(
        [sys.executable, "-m", "dacbf_gym", *arguments],
        cwd=cwd,
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_output_in_cp1252(tmp_path):
    layout = Layout([(3, 0.2, 0.3)], (0, 0), (5, 0), name="γ é 倉 🤖")
    save_layout(layout, tmp_path / "a.json")
    (tmp_path / "b.toml").write_bytes(in_cp1252("layout", "a.json", cwd=tmp_path))
    assert load_layout(tmp_path / "b.toml") == layout
    line = "bench --layout a.json --policy goal --filter none --workers 1 --out run"
    assert r"gamma é \u5009" in in_cp1252(*line.split(), cwd=tmp_path).decode("cp1252")


def test_patterns_that_the_shell_left_alone(dacbf, monkeypatch):
    for name in ("w1", "w2", "w[1]"):
        save_layout(Layout([], (0, 0), (1, 0), name=name), f"{name}.toml")
    line = "bench --policy goal --filter none --workers 1 --out run --overwrite"
    for layouts in ("--layout w?.toml w[1].toml", "--layout=w*.toml"):
        assert dacbf(f"{line} {layouts}")[0] == 0
        assert [row["layout"] for row in read_rows("run/episodes.csv")] == ["w1", "w2", "w[1]"]
    assert "none*.toml: cannot be read" in dacbf(f"{line} --layout none*.toml")[1]

    Path("data.csv").touch()
    monkeypatch.setattr(sys, "platform", "win32")
    assert cli.expand_patterns(["curate", "d*.csv"]) == ["curate", "data.csv"]
