"""Driving by keyboard, watching a policy, and replaying a benchmark episode."""

import bisect
import functools
import itertools
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dacbf_gym.files.errors import InputError, positive
from dacbf_gym.files.storage import PathLike
from dacbf_gym.harness.episodes import Episode, run_chunk
from dacbf_gym.harness.job import CHUNK, Cell, Job
from dacbf_gym.harness.replays import changed_inputs, changed_software, difference, same_episode
from dacbf_gym.harness.store import RunFolder, software
from dacbf_gym.viewer.drawing import PALE, Scene, draw, draw_world, pygame, to_array
from dacbf_gym.viewer.recording import recording
from dacbf_gym.viewer.window import NO_DISPLAY, Window

_KEYS = "space: pause    R: reset    Esc: quit"
_STRIP_WIDTH = 330


def _scene(episode: Episode, title: str, footer: str = "") -> Scene:
    scene = episode.base.viewer.scene(episode.base)
    return replace(scene, title=title, footer=footer, status=f"{episode.outcome}  {scene.status}")


def side_by_side(job: Job, record: PathLike | None = None, speed: float = 1.0) -> list[Episode]:
    """Run each of the job's cells on its first seed, to the end, in a window or into `record`.

    One cell gets the full picture; several get a map each.
    """
    episodes = [Episode(job, cell, "rgb_array") for cell in job.cells]

    def picture() -> pygame.Surface:
        scenes = [
            _scene(e, e.cell.filter + ("" if e.cell.shield else ", no shield")) for e in episodes
        ]
        if len(scenes) == 1:
            return draw(scenes[0])
        x_min, x_max, y_min, y_max = scenes[0].layout.extent()
        height = 56 + 2 * round(
            min((_STRIP_WIDTH - 16) * (y_max - y_min) / (x_max - x_min), 500) / 2
        )
        strip = pygame.Surface((_STRIP_WIDTH * len(scenes), height))
        for place, scene in enumerate(scenes):
            gains = (
                "γ = ({:.1f}, {:.1f})".format(*scene.decision[1].gamma) if scene.decision else ""
            )
            strip.blit(
                draw_world(replace(scene, footer=gains), (_STRIP_WIDTH, height)),
                (place * _STRIP_WIDTH, 0),
            )
            pygame.draw.line(
                strip, PALE, (place * _STRIP_WIDTH - 1, 0), (place * _STRIP_WIDTH - 1, height)
            )
        return strip

    window, dt = None if record else _open_window(), episodes[0].base.dt
    with recording(record, dt, positive("speed", speed)) as add:
        for _ in itertools.zip_longest(*(e.run(e.cell.seeds[0]) for e in episodes)):
            add(lambda: to_array(picture()))
            if window is not None:
                window.show(picture(), speed / dt)
                if "quit" in _commands():
                    break
    return episodes


def _open_window() -> Window:
    window = Window()
    if not window.visible:
        raise InputError(NO_DISPLAY)
    return window


def _commands() -> list[str]:
    names = {
        pygame.K_ESCAPE: "quit",
        pygame.K_q: "quit",
        pygame.K_SPACE: "pause",
        pygame.K_r: "reset",
    }
    names |= {pygame.K_f: "filter", pygame.K_s: "shield", pygame.K_n: "next"}
    events = pygame.event.get()
    pressed = [names.get(event.key, "") for event in events if event.type == pygame.KEYDOWN]
    return pressed + ["quit" for event in events if event.type == pygame.QUIT]


def _arrow_keys(observation: Any, omni: bool = False) -> Any:
    held = pygame.key.get_pressed()
    sideways = [held[pygame.K_a] - held[pygame.K_d]] * omni
    return np.array(
        [
            held[pygame.K_UP] - held[pygame.K_DOWN],
            *sideways,
            held[pygame.K_LEFT] - held[pygame.K_RIGHT],
        ],
        float,
    )


def interact(
    job: Job,
    filters: Sequence[str] = (),
    keyboard: bool = False,
    record: PathLike | None = None,
    speed: float = 1.0,
) -> list[Episode]:
    """Show the job's first cell in a window until the person quits.

    F steps through `filters` and S switches the shield, both in mid-episode. With no `filters`,
    nothing can be changed, as befits a replay.
    """
    window, cell = _open_window(), job.cells[0]
    seed, paused, shield = cell.seeds[0], False, cell.shield or cell.filter == "none"
    episode = Episode(job, cell, "rgb_array")
    omni = episode.base.robot.drive == "omni"
    policy = functools.partial(_arrow_keys, omni=omni) if keyboard else None
    steps = episode.run(seed, policy)
    next(steps)
    footer = (
        ("arrows: drive    " + "A, D: sideways    " * omni) * keyboard
        + "F: filter    S: shield    N: next layout    " * bool(filters)
        + _KEYS
    )

    def picture() -> pygame.Surface:
        title = f"{cell.filter}, shield {'on' if cell.shield else 'off'}, seed {seed}"
        return draw(_scene(episode, title + " (paused)" * paused, footer))

    with recording(record, episode.base.dt, positive("speed", speed)) as add:
        while "quit" not in (commands := _commands()):
            for command in commands:
                paused ^= command == "pause"
                if filters and command in ("filter", "shield"):
                    shield ^= command == "shield"
                    name = filters[
                        (filters.index(cell.filter) + (command == "filter")) % len(filters)
                    ]
                    cell = replace(
                        cell, filter=name, shield=shield and job.filters[name].has_shield
                    )
                    episode.switch(cell)
                elif command == "reset" or (filters and command == "next"):
                    seed += command == "next"
                    steps = episode.run(seed, policy)
                    next(steps)
            if not paused and not episode.outcome:
                next(steps)
                add(lambda: to_array(picture()))
            window.show(picture(), speed / episode.base.dt)
        add(lambda: to_array(picture()))
    window.close()
    return [episode]


def stored_episode(folder: PathLike, number: int) -> tuple[Job, dict[str, Any] | None]:
    """A job of that one episode of a benchmark run, and the row that was recorded for it.

    Raises:
        ValueError: naming the cause, if the episode no longer comes out as it was recorded.
    """
    run = RunFolder(folder)
    job = run.load_job()
    if not 0 <= number < job.episodes:
        raise InputError(f"{folder} has episodes 0 to {job.episodes - 1}, not {number}")
    index = bisect.bisect_right([cell.first_episode for cell in job.cells], number) - 1
    cell: Cell = job.cells[index]
    place = number - cell.first_episode
    chunk = run.read_chunk((index, place - place % CHUNK))
    stored = chunk["rows"][place % CHUNK] if chunk else None
    job.cells = [replace(cell, seeds=[cell.seeds[place]])]

    record, refusal = run.record(), f"{folder} cannot be replayed exactly"
    inputs, updated = changed_inputs(record, job), changed_software(record, software())
    if causes := [inputs[name] for name in (cell.filter, cell.policy) if name in inputs]:
        raise InputError(f"{refusal}: {'; '.join(causes)}")
    if updated and stored is None:
        warnings.warn(f"{updated}, and did not get as far as this episode", stacklevel=1)
    elif updated and stored and not same_episode(stored, new := run_chunk(job, 0, 0)["rows"][0]):
        raise InputError(f"{refusal}: {updated}, and {difference(stored, new)}")
    return job, stored
