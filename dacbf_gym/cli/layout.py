"""`dacbf layout`."""

import sys
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from dacbf_gym.cli import common
from dacbf_gym.cli.platforms import is_unicode
from dacbf_gym.control.robot import Robot
from dacbf_gym.files.errors import InputError, one_of
from dacbf_gym.layouts.catalogue import draw_layout, find_layout, is_built_in
from dacbf_gym.layouts.layout_files import load_layout, save_layout, to_toml

_PICTURES = (".png", ".pdf", ".svg")


def layout(
    source: Annotated[str, typer.Argument(help=common.LAYOUT_HELP)],
    start: common.Start = None,
    goal: common.Goal = None,
    seed: common.Seed = 0,
    out: Annotated[
        Path | None,
        typer.Option(help="Write a .toml or .json file, or draw a .png, .pdf or .svg picture."),
    ] = None,
    robot: common.RobotOption = "default",
) -> None:
    """Check a layout and print it as it was understood, or draw it, or convert it."""
    body, rng = Robot.parse(robot), np.random.default_rng(seed)
    if out is not None:
        one_of("file type for --out", out.suffix.lower(), (".toml", ".json", *_PICTURES))
    task = common.task_options(start, goal)
    if task and is_built_in(source):
        raise InputError("--start and --goal are for layout files")
    found = load_layout(source, **task) if task else draw_layout(find_layout(source, body), rng)
    if out is None:
        text = common.CONTROLS.sub(lambda code: f"\\u{ord(code[0]):04X}", to_toml(found))
        if not is_unicode(sys.stdout):  # TOML must be UTF-8, and with these escapes it is ASCII
            text = "".join(c if c.isascii() else f"\\U{ord(c):08X}" for c in text)
        print(text, end="")
    elif out.suffix.lower() in _PICTURES:
        from dacbf_gym.layouts.picture import save_picture

        save_picture(found, out, body, seed)
    else:
        save_layout(found, out)
