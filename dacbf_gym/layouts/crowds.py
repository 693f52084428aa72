"""`Crowd`: people who avoid each other by ORCA (van den Berg et al., 2011), as pyrvo computes it."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dacbf_gym.arrays import Array
from dacbf_gym.files.errors import InputError, number, positive, require
from dacbf_gym.layouts.people import INSTANT, RADIUS, People, Person, Track, bounded

MAX_CROWD = 1000
PERIOD = 0.2
"""Everyone picks a new velocity this often, s."""
ACCELERATION = 2.0
"""The most by which they change it, m/s²."""
_SIGHT, _NEIGHBOURS, _HORIZON = 4.0, 10, 2.5  # m, people and s that each one takes into account
_COMFORT = 0.08  # m that each adds to their radius
_HURRY = 1.15  # times their own speed, to get out of the way
_ARRIVED = 0.6  # m


@dataclass(frozen=True, eq=False)
class Crowd:
    """People who walk their routes and avoid each other, but not the layout's obstacles.

    Attributes:
        routes: shape (n, m, 2). Each starts at their first point, and then walks round the others.
        speeds: each one's preferred speed, m/s.
        radius: m.
        polite: whether they avoid the robot too, as they would one another.
    """

    routes: Any
    speeds: Any
    radius: float = RADIUS
    polite: bool = False

    def __post_init__(self) -> None:
        store = functools.partial(object.__setattr__, self)
        meaning = "a list of equally long lists of x, y"
        store("routes", bounded("routes", self.routes, (0, 0, 2), meaning))
        store("speeds", bounded("speeds", self.speeds, (len(self),), "a number for each route"))
        store("radius", positive("radius", self.radius))
        if self.routes.shape[1] < 2 or len(self) > MAX_CROWD:
            raise InputError(f"a crowd has up to {MAX_CROWD:,} routes, of at least two points each")
        number("a speed", self.speeds.min(), 0.0)
        if not isinstance(self.polite, bool):
            raise InputError(f"polite must be true or false, got {self.polite!r}")
        require("pyrvo", "crowd")

    def __len__(self) -> int:
        return len(self.routes)

    @property
    def most(self) -> int:
        return len(self)

    def recorded(self, seconds: float) -> People:
        """How they walk for so long with no robot about. After that, they stand."""
        simulation = Simulation(self, seconds)
        simulation.run(seconds)
        walks = simulation.table[1].reshape(len(self), -1, 3)
        return People(Person(waypoints, self.radius, (0.0, 0.0)) for waypoints in walks)

    def to_plain(self) -> dict[str, Any]:
        """As a layout file has it."""
        return vars(self) | {"routes": self.routes.tolist(), "speeds": self.speeds.tolist()}


class Simulation:
    """A crowd under way. Its `table` is like that of `People`, and holds the latest `span` seconds."""

    def __init__(self, crowd: Crowd, span: float) -> None:
        self._crowd, self._periods = crowd, 0
        self._orca: Any = None
        self._place = crowd.routes[:, 0].copy()
        self._bound_for = np.ones(len(crowd), int)
        self._velocity = self._wanted()
        kept, tracks = math.ceil(span / PERIOD) + 2, Track.zeros(len(crowd))
        tracks["first"] = kept * np.arange(len(crowd))
        tracks["last"] = tracks["first"] + kept - 1
        tracks["ends"], tracks["radius"] = math.inf, crowd.radius
        knots = np.zeros((len(crowd), kept, 3))
        knots[..., 0], knots[..., 1:] = PERIOD * np.arange(1 - kept, 1), self._place[:, None]
        self.table = tracks.view(np.float64), knots.reshape(-1, 3)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_orca": None}

    @property
    def until(self) -> float:
        """The time up to which everyone's way is decided, s."""
        return self._periods * PERIOD

    def _wanted(self) -> Array:
        crowd = self._crowd
        way = crowd.routes[np.arange(len(crowd)), self._bound_for] - self._place
        distance = np.hypot(*way.T)
        arrived = distance < _ARRIVED
        self._bound_for[arrived] = self._bound_for[arrived] % (crowd.routes.shape[1] - 1) + 1
        return way * (crowd.speeds / np.maximum(distance, _ARRIVED))[:, None]

    def _avoiding(self, robot: Array | None, radius: float) -> Array:
        """ORCA's velocities. The library's state is set anew each time, so that ours can be copied."""
        crowd = self._crowd
        agents = np.stack([self._place, self._velocity, self._wanted()], axis=1).tolist()
        sizes = [(crowd.radius, _HURRY * speed) for speed in crowd.speeds.tolist()]
        if robot is not None and crowd.polite:
            x, y, theta, v = robot.tolist()
            agents.append([(x, y), *[(v * math.cos(theta), v * math.sin(theta))] * 2])
            sizes.append((radius, 0.0))
        if self._orca is None:
            self._orca = require("pyrvo", "crowd").RVOSimulator()
            self._orca.set_time_step(PERIOD)
            for size, top in sizes:
                looks = _SIGHT, _NEIGHBOURS, _HORIZON, _HORIZON
                self._orca.add_agent((0.0, 0.0), *looks, size + _COMFORT, top)
        orca = self._orca
        for i, (place, velocity, wanted) in enumerate(agents):
            orca.set_agent_position(i, place)
            orca.set_agent_velocity(i, velocity)
            orca.set_agent_pref_velocity(i, wanted)
        orca.do_step()
        return np.array([(v.x, v.y) for v in map(orca.get_agent_velocity, range(len(crowd)))])

    def run(self, until: float, robot: Array | None = None, radius: float = 0.0) -> None:
        """Decide everyone's way up to that time, around a robot of this state and radius."""
        knots = self.table[1].reshape(len(self._crowd), -1, 3)
        while self.until < until - INSTANT:
            change = self._avoiding(robot, radius) - self._velocity
            most = ACCELERATION * PERIOD
            self._velocity += change * (most / np.maximum(np.hypot(*change.T), most))[:, None]
            self._place += self._velocity * PERIOD
            self._periods += 1
            knots[:, :-1] = knots[:, 1:]
            knots[:, -1, 0], knots[:, -1, 1:] = self.until, self._place
