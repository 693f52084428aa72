"""An arc sampler in the manner of the dynamic window approach (Fox, Burgard and Thrun, 1997).

It sees the request and not the goal, so it aims at a point ahead on the course that the request
implies. Each candidate turns to a new heading, holds it for a while, and turns back to that point.
The cheapest gives the input. A request with a clear way passes unchanged, and the sampler never
accelerates more than it is asked to.
"""

import math
from typing import ClassVar, NamedTuple

import numpy as np

from dacbf_gym.arrays import Array, Pair, Pose
from dacbf_gym.geometry.scalars import clip, wrap_angle
from dacbf_gym.harness.rivals.planning import Planner, time_scale
from dacbf_gym.jit.kernel import called_kernel, entry, kernel

_STEPS, _TURNS = 16, 10  # of a path; headings to either side
_HOLDS = (3, 6, 10, 16)  # steps until a candidate turns back
_SPEEDS = (1.0, 0.65, 0.3, 0.0)  # shares of the requested one
_HIT = 20.0  # s, for each step of a path from its first contact on


class _Rules(NamedTuple):
    radius: float
    a_max: float
    w_max: float
    v_max: float
    step: float  # s
    lag: float  # s in which the requested acceleration is taken to reach the wanted speed
    lead: float  # the same for the turn rate and the wanted course
    aim: float  # m
    margin: float  # m; nearer counts as contact
    comfort: float  # m; nearer has a price
    nearness: float  # that price, s per step at no clearance
    discount: float  # of it, per step
    facing: float  # s, for ending at right angles to the aim
    slowness: float  # s, for ending at rest
    switching: float  # s, for changing the turn rate by w_max
    widest: float  # rad


@kernel
def _gather(rules: _Rules, pose: Pose, shapes: Array, near: Array) -> int:
    """Copy the shapes within reach into `near`, in the robot's frame and grown by its radius."""
    cos, sin, count = math.cos(pose[2]), math.sin(pose[2]), 0
    for row in shapes:
        dx, dy = row[0] - pose[0], row[1] - pose[1]
        speed = rules.v_max + math.sqrt(row[3] ** 2 + row[4] ** 2)
        size = row[2] + rules.radius + rules.comfort + math.sqrt(row[5] ** 2 + row[6] ** 2)
        if dx * dx + dy * dy < (speed * rules.step * _STEPS + size) ** 2:
            for i, x, y in ((0, dx, dy), (3, row[3], row[4]), (5, row[5], row[6])):
                near[count, i], near[count, i + 1] = x * cos + y * sin, y * cos - x * sin
            near[count, 2], near[count, 7] = row[2] + rules.radius, size
            count += 1
    return count


@kernel
def _gap(near: Array, time: float, middle: Pair, way: Pair, half: float, most: float) -> float:
    """The clearance along a straight step that reaches `half` either `way` from its `middle`."""
    for i in range(len(near)):
        dx = near[i, 0] + near[i, 3] * time - middle[0]
        dy = near[i, 1] + near[i, 4] * time - middle[1]
        if dx * dx + dy * dy < (near[i, 7] + half) ** 2:
            half_x, half_y = near[i, 5], near[i, 6]
            if half_x != 0.0 or half_y != 0.0:
                along = clip(-(dx * half_x + dy * half_y) / (half_x**2 + half_y**2), -1.0, 1.0)
                dx, dy = dx + along * half_x, dy + along * half_y
            along = clip(dx * way[0] + dy * way[1], -half, half)
            dx, dy = dx - along * way[0], dy - along * way[1]
            most = min(most, math.sqrt(dx * dx + dy * dy) - near[i, 2])
    return most


@called_kernel
def _price(
    rules: _Rules, near: Array, aim: Pair, speeds: Pair, turn: float, hold: int, limit: float
) -> Pair:
    """What a path costs in seconds, and the part of that which is for nearness. It gives up once
    the first is sure to exceed `limit`. `speeds` are the present one and the path's."""
    x, y, cos, sin, (v, target), h = 0.0, 0.0, 1.0, 0.0, speeds, rules.step
    toll, weight, left, ahead = 0.0, rules.nearness, 0.0, 1.0
    # A robot that is too near already may go on, if it comes no nearer.
    margin = min(rules.margin, _gap(near, 0.0, (x, y), (cos, sin), 0.0, rules.comfort) - 1e-9)
    for k in range(_STEPS + 1):
        dx, dy = aim[0] - x, aim[1] - y
        left = math.sqrt(dx * dx + dy * dy) + 1e-9
        ahead, aside = (dx * cos + dy * sin) / left, (dy * cos - dx * sin) / left
        if toll + left / rules.v_max - (_STEPS - k) * h > limit:
            return math.inf, toll
        if k == _STEPS:
            break
        wanted = turn if k < hold else aside if ahead > 0.0 else math.copysign(1.0, aside)
        angle = clip(wanted, -rules.w_max * h, rules.w_max * h)
        turn -= angle
        rate = (target - v) / (max(rules.lag, h) if target > v else h)
        change = clip(rate, -rules.a_max, rules.a_max) * h
        half, v = 0.5 * (v + 0.5 * change) * h, v + change
        c, s = 1.0 - angle**2 / 8.0, angle / 2.0 - angle**3 / 48.0  # of half the angle
        cos, sin = cos * c - sin * s, sin * c + cos * s
        middle = x + half * cos, y + half * sin
        gap = _gap(near, (k + 0.5) * h, middle, (cos, sin), half, rules.comfort)
        toll += weight * (1.0 - gap / rules.comfort) ** 2
        if gap < margin:
            toll += _HIT * (_STEPS - k) + v
            break
        x, y, weight = x + 2.0 * half * cos, y + 2.0 * half * sin, weight * rules.discount
        cos, sin = cos * c - sin * s, sin * c + cos * s
    ending = rules.facing * (1.0 - ahead) + rules.slowness * (1.0 - v / rules.v_max)
    return toll + left / rules.v_max + ending, toll


@entry
def _choose(
    numbers: tuple[float, ...], pose: Pose, asked: Pair, shapes: Array, near: Array, memory: Array
) -> Pair:
    """`memory` holds the course and the turn rate of the last call."""
    rules = _Rules(*numbers)
    bearing = asked[1] * rules.lead
    # A request at its limit says only that the course is at least so far round.
    before = wrap_angle(memory[0] - pose[2])
    if abs(asked[1]) >= 0.999 * rules.w_max and before / bearing > 1.0:
        bearing = before
    aim = rules.aim * math.cos(bearing), rules.aim * math.sin(bearing)
    v, near = max(pose[3], 0.0), near[: _gather(rules, pose, shapes, near)]
    speed = clip(v + asked[0] * rules.lag, 0.0, rules.v_max)
    if asked[0] >= 0.999 * rules.a_max:
        speed = rules.v_max
    (a, w), switching = asked, rules.switching / rules.w_max
    best, toll = _price(rules, near, aim, (v, speed), 0.0, 0, math.inf)
    if toll > 0.0:
        best += switching * abs(w - memory[1])
        for share in _SPEEDS:
            for i in range(2 * _TURNS + 1):
                place = (i + 1) // 2 / _TURNS  # the straightest first, as they prune the most
                turn = rules.widest * place * (0.1 + 0.9 * place) * (1.0 if i % 2 else -1.0)
                rate = clip(turn / rules.step, -rules.w_max, rules.w_max)
                extra = switching * abs(rate - memory[1])
                for hold in _HOLDS:
                    speeds = v, share * speed
                    cost = extra + _price(rules, near, aim, speeds, turn, hold, best - extra)[0]
                    if cost < best:
                        slowing = max((share * speed - v) / rules.step, -rules.a_max)
                        best, w = cost, rate
                        a = asked[0] if share == 1.0 else min(asked[0], slowing)
    memory[0], memory[1] = pose[2] + bearing, w
    return a, w


class ArcSampler(Planner):
    """Times in its settings are in units of `time_scale`, and `aim` in horizons beyond the first."""

    START: ClassVar = {
        "horizon": 1.5,
        "lead": 0.25,
        "aim": 1.0,
        "margin": 0.005,
        "comfort": 0.05,
        "nearness": 0.2,
        "fading": 0.1,
        "facing": 0.5,
        "slowness": 1.0,
        "switching": 0.02,
        "widest": 1.2,
    }
    TOLD_GOAL = False

    def reset(self) -> None:
        robot, given, unit = self.robot, self.settings, time_scale(self.robot)
        horizon = given["horizon"] * unit
        rules = _Rules(
            robot.radius,
            robot.a_max,
            robot.w_max,
            robot.v_max,
            step=horizon / _STEPS,
            lag=0.5 * robot.v_max / robot.a_max,
            lead=given["lead"] * unit,
            aim=(1.0 + given["aim"]) * horizon * robot.v_max,
            margin=given["margin"],
            comfort=given["margin"] + given["comfort"] + self.berth,
            nearness=given["nearness"] * (1.0 + self.berth / given["comfort"]),
            discount=math.exp(-given["fading"]),
            **{key: given[key] for key in ("facing", "slowness", "switching", "widest")},
        )
        self._numbers, self._memory = tuple(map(float, rules)), np.array((math.nan, 0.0))
        self._rules, self._near = _Rules(*self._numbers), np.empty((0, 8))
        self._waited, self._tick = 0.0, 2.0 * self.dt / unit

    def __call__(self, pose: Pose, wish: Pair, shapes: Array) -> Pair:
        if len(self._near) < len(shapes):
            self._near = np.empty_like(shapes)
        # Standing can look cheaper than any tight passage, so nearness gets cheaper as it waits.
        waits = pose[3] < 0.3 * self.robot.v_max and wish[0] > 0.0
        self._waited = max(self._waited + self._tick * (1.0 if waits else -1.0), 0.0)
        numbers = self._numbers
        if self._waited > 1.0:
            numbers = (*self._rules._replace(nearness=self._rules.nearness / self._waited**3),)
        return _choose(numbers, pose, wish, shapes, self._near, self._memory)
