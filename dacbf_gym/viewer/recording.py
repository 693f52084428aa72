"""Frames to a GIF or an MP4."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from dacbf_gym.files.errors import one_of, require
from dacbf_gym.files.storage import PathLike, atomic_path

Frame = NDArray[np.uint8]
_GIF_PERIOD = 0.1  # s between a GIF's frames


@contextlib.contextmanager
def recording(
    path: PathLike | None, dt: float, speed: float = 1.0
) -> Iterator[Callable[[Callable[[], Frame]], None]]:
    """Yield a function to call once per step, with a function that draws the frame if it is needed."""
    if path is None:
        yield lambda draw: None
        return
    if one_of("recording type", Path(path).suffix.lower(), (".gif", ".mp4")) == ".mp4":
        ffmpeg = require("imageio_ffmpeg", "video")
        with atomic_path(path) as temporary, contextlib.ExitStack() as stack:
            writers: list[Any] = []

            def send(draw: Callable[[], Frame]) -> None:
                frame = draw()
                if not writers:
                    writer = ffmpeg.write_frames(
                        str(temporary), frame.shape[1::-1], fps=speed / dt, macro_block_size=2
                    )
                    writers.append(stack.enter_context(contextlib.closing(writer)))
                    writer.send(None)
                writers[0].send(frame)

            yield send
        return

    images: list[Image.Image] = []
    stride, pending = max(round(_GIF_PERIOD * speed / dt), 1), []

    def keep(draw: Callable[[], Frame]) -> None:
        images.append(Image.fromarray(draw()).quantize(128, Image.Quantize.FASTOCTREE))

    def add(draw: Callable[[], Frame]) -> None:
        pending.append(draw)
        if not images or len(pending) == stride:
            keep(draw)
            pending.clear()

    with atomic_path(path) as temporary:
        yield add
        if pending:  # the outcome is in the very last frame
            keep(pending[-1])
        durations = [round(1000 * stride * dt / speed)] * (len(images) - 1) + [1500]
        images[0].save(
            temporary, save_all=True, append_images=images[1:], duration=durations, loop=0
        )
