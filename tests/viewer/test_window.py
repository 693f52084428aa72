"""`dacbf play` in a real window, under Xvfb."""

import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
from PIL import ImageGrab
from support import wait_for

from dacbf_gym import Layout, save_layout

BLUE, RED = (0, 114, 178), (213, 94, 0)


@pytest.mark.skipif(
    not (shutil.which("Xvfb") and shutil.which("xdotool")), reason="needs Xvfb and xdotool"
)
def test_a_person_drives_resets_drops_the_filter_and_crashes(tmp_path):
    save_layout(Layout([(1.5, 0, 0.4)], (0, 0), (5, 0), (-1, 6, -2, 2)), tmp_path / "a.toml")
    server = [
        "Xvfb",
        "-displayfd",
        "1",
        "-noreset",
        "-nolisten",
        "tcp",
        "-screen",
        "0",
        "1024x560x24",
    ]
    with subprocess.Popen(server, stdout=subprocess.PIPE, text=True) as xvfb:
        display = f":{xvfb.stdout.readline().strip()}"
        env = os.environ | {"DISPLAY": display, "SDL_VIDEODRIVER": "x11"}
        command = [
            sys.executable,
            "-m",
            "dacbf_gym",
            "play",
            "--layout",
            "a.toml",
            "--filter",
            "fixed-high",
            "--speed",
            "4",
        ]
        game = subprocess.Popen(command, cwd=tmp_path, env=env, stdout=subprocess.PIPE, text=True)

        def press(*words):
            subprocess.run(["xdotool", *words], env=env, check=True)

        def robot(colour):
            """Its column on the screen, or 0 if it has not that colour."""
            columns = np.argwhere(
                (np.array(ImageGrab.grab(xdisplay=display))[40:, :750] == colour).all(axis=2)
            )[:, 1]
            return columns.mean() if len(columns) > 1500 else 0

        try:
            start = wait_for(lambda: robot(BLUE))
            press("mousemove", "500", "500", "keydown", "Up")
            wait_for(lambda: robot(BLUE) > start + 60, 60)
            press("key", "space", "r")
            wait_for(lambda: abs(robot(BLUE) - start) < 3, 60)
            press("key", "f", "f", "f", "f", "space")  # on to `none`
            wait_for(lambda: robot(RED), 60)
            press("keyup", "Up", "key", "Escape")
            assert (
                game.communicate(timeout=60)[0].startswith("none: collision")
                and game.returncode == 0
            )
        finally:
            game.kill()
            xvfb.terminate()
