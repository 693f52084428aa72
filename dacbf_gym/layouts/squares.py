"""The `crowd` families: an open square that people cross from all sides."""

import numpy as np

from dacbf_gym.layouts.crowds import Crowd
from dacbf_gym.layouts.layout import Layout

_MOST = 40
_LOW, _HIGH = np.array((-3.0, -6.0)), np.array((15.0, 6.0))
_APART, _CLEAR = 0.8, 2.0  # m from each other at the start, and from the robot's rim


def crowd(rng: np.random.Generator, density: float, radius: float, polite: bool = False) -> Layout:
    """Up to forty people on 18 × 12 m, who walk to and fro between opposite sides at 0.8 to 1.4 m/s."""
    routes: list[np.ndarray] = []
    while len(routes) < round(_MOST * density):
        ends, axis = rng.uniform(_LOW, _HIGH, (4, 2)), rng.integers(2)
        ends[:, axis] = np.tile(rng.permutation([_LOW[axis], _HIGH[axis]]), 2)
        start = ends[-1] + rng.random() * (ends[0] - ends[-1])
        others = np.reshape([route[0] for route in routes], (-1, 2))
        clear = np.hypot(*start) > min(_CLEAR + radius, 5.0)
        if clear and (np.hypot(*(others - start).T) > _APART).all():
            routes.append(np.vstack([start, ends]))
    people = Crowd(routes, rng.uniform(0.8, 1.4, len(routes)), polite=polite) if routes else None
    name = f"{'polite-' * polite}crowd:{density:g}"
    return Layout([], (0, 0), (12, 0), (-4, 16, -7, 7), name=name, people=people)
