"""A benchmark on a map: drawn tasks, one stored copy, and replays."""

from pathlib import Path

import numpy as np
from PIL import Image
from support import read_rows

from dacbf_gym import load_layout


def test_a_run_on_a_map(dacbf):
    grey = np.full((50, 80), 255, np.uint8)
    grey[:35, 40], grey[20:30, 10:20] = 0, 205
    Image.fromarray(grey).save("m.pgm")
    keys = (
        "resolution: 0.1\norigin: [0, 0, 0.3]\nnegate: 0\noccupied_thresh: 0.65\nfree_thresh: 0.1"
    )
    Path("m.yaml").write_text(f"image: m.pgm\n{keys}")
    cells = load_layout("m.yaml", unknown="free").grid.to_dict()["cells"]
    command = (
        "bench --policy planner --filter fixed:2,2 --shield --episodes 3 --workers 1 --out run"
    )
    assert dacbf(command, "--layout", "m.yaml:unknown=free")[0] == 0
    rows = read_rows("run/episodes.csv")
    assert {row["outcome"] for row in rows} == {"goal"} and len({row["time"] for row in rows}) == 3
    assert sum(path.read_text().count(cells) for path in Path("run").rglob("*.json")) == 1
    Path("m.pgm").unlink()
    status, output = dacbf("play --replay run --episode 2 --record a.gif --speed 50")
    assert status == 0 and "matches the recorded episode exactly" in output
