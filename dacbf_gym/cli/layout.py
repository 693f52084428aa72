"""`dacbf layout`."""

import sys
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from dacbf_gym.cli import common
from dacbf_gym.cli.platforms import is_unicode
from dacbf_gym.files.errors import InputError
from dacbf_gym.layouts.catalogue import draw_layout, is_built_in, resolve_layout
from dacbf_gym.layouts.layout_files import load_layout, save_layout, to_toml


def layout(
    source: Annotated[str, typer.Argument(help="A layout's name or file.")],
    start: common.Start = None,
    goal: common.Goal = None,
    seed: common.Seed = 0,
    out: Annotated[
        Path | None, typer.Option(help="Write a .toml or .json file instead of printing.")
    ] = None,
) -> None:
    """Check a layout and print it as it was understood, or convert it."""
    task = common.task_options(start, goal)
    if task and is_built_in(source):
        raise InputError("--start and --goal are for layout files")
    found = (
        load_layout(source, **task)
        if task
        else draw_layout(resolve_layout(source), np.random.default_rng(seed))
    )
    if out is None:
        text = to_toml(found)
        if not is_unicode(sys.stdout):  # TOML must be UTF-8, and with these escapes it is ASCII
            text = "".join(c if c.isascii() else f"\\U{ord(c):08X}" for c in text)
        print(text, end="")
    else:
        save_layout(found, out)
