"""The env's trail and its window."""

import logging
import os
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import Robot
from dacbf_gym.filters.result import FilterResult
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.viewer.drawing import Scene, draw, pygame, to_array

NO_DISPLAY = (
    'There is no display, so no window can open. Use render_mode="rgb_array" with RecordVideo, '
    "or `dacbf play --policy goal --record run.gif`, or run under xvfb-run."
)


class Watched(Protocol):
    """What the viewer reads of an env."""

    episode: int
    overlay: tuple[SafetyFilter, FilterResult] | None
    last_scan: Scan | None
    scanned_from: Array

    @property
    def layout(self) -> Layout: ...
    @property
    def robot(self) -> Robot: ...
    @property
    def dt(self) -> float: ...
    @property
    def state(self) -> Array: ...
    @property
    def last_command(self) -> list[float]: ...
    @property
    def people(self) -> Array: ...


class Window:
    """A pygame window, paced to a frame rate. `visible` is False if there is no display."""

    def __init__(self) -> None:
        self._clock = pygame.time.Clock()
        try:
            pygame.display.init()
        except pygame.error:
            self.visible = False
            return
        self.visible = pygame.display.get_driver() not in ("dummy", "offscreen")

    def show(self, surface: pygame.Surface, rate: float) -> None:
        if self.visible:
            pygame.display.init()  # another env may have closed the one window that pygame has
            screen = pygame.display.get_surface()
            if screen is None or screen.get_size() != surface.get_size():
                screen = pygame.display.set_mode(surface.get_size())
                pygame.display.set_caption("dacbf-gym")
            screen.blit(surface, (0, 0))
            pygame.event.pump()
            pygame.display.flip()
            self._clock.tick(rate)

    def close(self) -> None:
        pygame.display.quit()


class Viewer:
    """Follows one env."""

    def __init__(self) -> None:
        self._trail: list[tuple[float, float]] = []
        self._episode = -1
        self._window: Window | None = None

    def track(self, env: Watched) -> None:
        """Extend the trail."""
        if env.episode != self._episode:
            self._episode, self._trail = env.episode, []
        x, y = env.state[:2]
        self._trail.append((x, y))

    def scene(self, env: Watched) -> Scene:
        status = f"{env.last_command[0] * env.dt:.1f} s"
        view = env.layout, env.robot, env.state, self._trail, env.overlay
        scan = None if env.last_scan is None else (env.last_scan, env.scanned_from)
        return Scene(*view, status=status, scan=scan, people=env.people)

    def array(self, env: Watched) -> NDArray[np.uint8]:
        return to_array(draw(self.scene(env)))

    def show(self, env: Watched) -> None:
        if self._window is None:
            self._window = Window()
            if not self._window.visible and os.environ.get("SDL_VIDEODRIVER") != "dummy":
                # Logged, not raised: Gymnasium's check_env tries every mode, also on servers.
                logging.getLogger("dacbf_gym").warning(NO_DISPLAY)
        if self._window.visible:
            self._window.show(draw(self.scene(env)), 1.0 / env.dt)
            if pygame.event.get(pygame.QUIT):
                self._window.close()
                self._window.visible = False

    def close(self) -> None:
        if self._window is not None:
            self._window.close()
            self._window = None
