"""`DrawnTasks`: a start and a reachable goal at each reset, in a world that has none of its own."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dacbf_gym.arrays import Array
from dacbf_gym.control.robot import Robot, as_robot
from dacbf_gym.files.errors import InputError, from_fields, positive
from dacbf_gym.layouts.lattice import Lattice, Nodes
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.regions import warn_of_rivals

SPARE = 0.05
"""A drawn task has a route that leaves the robot this much room on either side, m."""
_ROOMY = 0.1  # m more at the start and the goal, if the world has such places
_BLOCK = 10  # nodes along the side of a block
_SHORTEST = 3.0  # m of route, if the world is large enough
_DRIVE = 24.0  # s at cruising speed: with turns and doors, that fits into the usual 1,200 steps
_LEAST_TIME, _SLACK = 60.0, 4.0


@dataclass(frozen=True)
class Roadmap:
    """A world's main free region for one robot, cut into small patches.

    A patch is a connected part of a square block of nodes. So the graph of patches is a hundred
    times smaller than the lattice, and yet has every door and no way through a wall.

    Attributes:
        region: which nodes belong to the region.
        spots: the nodes at which a task may start or end, patch by patch.
        ends: for each patch, where its spots end among those.
        graph: the distances between neighbouring patches, m.
    """

    lattice: Lattice
    region: NDArray[np.bool_]
    spots: Nodes
    ends: Nodes
    graph: Any


def _patches(region: NDArray[np.bool_]) -> tuple[Nodes, int]:
    """Each node's patch, or -1, and the number of patches."""
    from scipy.ndimage import label

    i, j = (np.arange(n) + np.arange(n) // _BLOCK for n in region.shape)
    apart = np.zeros((i[-1] + 1, j[-1] + 1), bool)  # with an empty line after each block
    apart[np.ix_(i, j)] = region
    labels, count = label(apart)
    return labels[np.ix_(i, j)] - 1, count


def _graph(patch: Nodes, centres: Array) -> Any:
    """Joins patches that touch, and their neighbours too, so that a route can run aslant."""
    from scipy.sparse import coo_array, csr_array

    last, first = np.s_[_BLOCK - 1 : -1 : _BLOCK], np.s_[_BLOCK::_BLOCK]
    pairs = np.hstack([[side[last].ravel(), side[first].ravel()] for side in (patch, patch.T)])
    pairs, shape = pairs[:, (pairs >= 0).all(axis=0)], (len(centres),) * 2
    touching = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape).tocsr()
    touching = touching + touching.T
    near = (touching + touching @ touching).tocoo()
    return csr_array(
        (np.hypot(*(centres[near.row] - centres[near.col]).T), (near.row, near.col)), shape
    )


def _chosen_label(world: Layout, lattice: Lattice, labels: Nodes, radius: float) -> int:
    """That of the region around the world's `region`, or else of the largest. 0 if there is none."""
    if world.region is None:
        return int(np.bincount(labels.ravel(), minlength=2)[1:].argmax()) + 1
    # A free node has this much room around it, so no wall can lie between it and the point.
    near = labels.flat[lattice.nodes_around(world.region, max(radius + SPARE, lattice.cell))]
    return int(next(iter(near[near > 0]), 0))


def _roadmap(world: Layout, radius: float) -> Roadmap:
    from scipy.ndimage import label

    # In an open world, tasks stay among the obstacles, unless those enclose no room to speak of.
    is_open = world.bounds is None and not world.grid
    for padding in (0.0, 2.0 + 2.0 * radius) if is_open else (0.0,):
        lattice = Lattice.over(world.extent(padding), 0.05, radius)
        room = lattice.clearance(world, radius + SPARE, 2.0 * _ROOMY)
        labels, count = label(room > 0.0)
        region = (labels == _chosen_label(world, lattice, labels, radius)) & (labels > 0)
        nodes = np.flatnonzero(region)
        points = lattice.points(nodes)
        if len(nodes) and np.ptp(points, axis=0).max() > 4.0 * world.goal_tolerance:
            break
    else:
        where = f" at its region {world.region}; pick another, " if world.region else "; "
        raise InputError(
            f"layout {world.name!r} has no room to draw a task for a robot of radius {radius:g}"
            f"{where}give a start and a goal, or take a smaller robot"
        )
    if world.region is None and count > 1:
        warn_of_rivals(labels, (lattice.x, lattice.y), lattice.cell, world.name)
    patch, count = _patches(region)
    own = patch.flat[nodes]
    centres = np.column_stack([np.bincount(own, x) for x in points.T]) / np.bincount(own)[:, None]
    if (roomy := room.flat[nodes] >= _ROOMY).mean() > 0.25:
        nodes, own = nodes[roomy], own[roomy]
    spots = nodes[own.argsort(kind="stable")].astype(np.int32)
    ends = np.bincount(own, minlength=count).cumsum()
    return Roadmap(lattice, region, spots, ends, _graph(patch, centres))


@dataclass(frozen=True)
class DrawnTasks:
    """A callable `rng -> Layout`. An env makes one of a layout that has no start and goal.

    The start and its heading are uniform over a region that the robot can drive around in: the
    world's `region`, or else the largest. The goal is uniform over the part of it that a route of
    a fitting length leads to.

    Attributes:
        world: the obstacles. If it has no time limit, each task gets one that fits its route.
        robot: the one that must get through.
        longest: about the longest route, m. By default, what the robot drives in 24 s.
    """

    world: Layout
    robot: Robot = field(default_factory=Robot)
    longest: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "robot", as_robot(from_fields(Robot, "robot", self.robot)))
        world = from_fields(Layout, "world", self.world)
        if not isinstance(world, Layout):
            raise InputError(f"world must be a Layout, got {type(world).__name__}")
        object.__setattr__(self, "world", world.with_task((), ()) if world.has_task else world)
        if self.longest is not None:
            positive("longest", self.longest)
        _ = self.roadmap  # a world with no room is refused now, and not at a reset

    @property
    def roadmap(self) -> Roadmap:
        radius = self.robot.radius
        return self.world.derived(("roadmap", radius), lambda: _roadmap(self.world, radius))

    def to_dict(self) -> dict[str, Any]:
        return {
            "world": self.world.to_dict(),
            "robot": self.robot.to_dict(),
            "longest": self.longest,
        }

    def __call__(self, rng: np.random.Generator) -> Layout:
        from scipy.sparse.csgraph import dijkstra

        roadmap, robot = self.roadmap, self.robot
        # Indoors, a robot keeps to a speed at which it stops within 1 m and turns within 2 m.
        cruise = min(robot.v_max, math.sqrt(2.0 * robot.a_max), 2.0 * robot.w_max)
        longest = self.longest or max(_DRIVE * cruise, _SHORTEST, 4.0 * self.world.goal_tolerance)
        counts = np.diff(roadmap.ends, prepend=0)
        for _ in range(100):
            first = rng.integers(len(roadmap.spots))
            origin = np.searchsorted(roadmap.ends, first, "right")
            routes = dijkstra(roadmap.graph, indices=origin, limit=longest)
            reached = np.flatnonzero(np.isfinite(routes) & (counts > 0))
            far = reached[routes[reached] >= min(_SHORTEST, routes[reached].max() / 2.0)]
            patch = rng.choice(far, p=counts[far] / counts[far].sum())
            last = roadmap.ends[patch] - 1 - rng.integers(counts[patch])
            start, goal = roadmap.lattice.points(roadmap.spots[[first, last]]).tolist()
            if math.dist(start, goal) > 2.0 * self.world.goal_tolerance:
                seconds = max(_SLACK * routes[patch] / cruise + math.tau / robot.w_max, _LEAST_TIME)
                pose = (*start, rng.uniform(-math.pi, math.pi))
                return self.world.with_task(pose, goal, self.world.time_limit or math.ceil(seconds))
        raise InputError(
            f"layout {self.world.name!r}: no goal in 100 was drawn far enough from its start; "
            "give a start and a goal, or lower the goal_tolerance"
        )
