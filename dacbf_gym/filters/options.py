"""`FilterOptions`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dacbf_gym.control.qp import EXACT
from dacbf_gym.control.records import MAX_ACTUATOR_NOISE, MAX_DELAY, Settings, model_of
from dacbf_gym.control.robot import Robot
from dacbf_gym.control.steer import look_distance
from dacbf_gym.files.errors import InputError, finite_array, number, positive, whole
from dacbf_gym.filters.solvers import check_solver
from dacbf_gym.geometry.polygon import outline_of
from dacbf_gym.jit.records import Records


def positive_pair(name: str, value: Any) -> tuple[float, float]:
    """Two positive numbers, from two or from one."""
    first, second = finite_array(name, (value, value) if np.isscalar(value) else value, (2,))
    return positive(name, first), positive(name, second)


class FixedSettings:
    """A base for what reads its settings once. Assigning one later would be ignored, so it raises."""

    def __setattr__(self, name: str, value: Any) -> None:
        # A subclass may set attributes of these names for itself.
        made = "_lock" in vars(self) or "safety" in vars(self)
        ours = type(self).__module__.startswith("dacbf_gym.")
        if made and (
            vars(self).get(name, value) != value if name in _KEPT else ours and name in _NOT_KEPT
        ):
            raise AttributeError(
                f"a filter's {name} cannot be changed once it is made; make a new one with it"
            )
        super().__setattr__(name, value)


@dataclass(frozen=True)
class FilterOptions:
    """The keyword options that every filter and filter wrapper takes.

    Attributes:
        shield: keep a straight stop available at all times.
        weights: the QP's cost on (Δa², Δω²). The paper's is (1, 1), which brakes and deadlocks.
        solver: "exact", or the name of a qpsolvers back end.
        margin: the least extra distance to keep, m, against errors that have no bound of their own.
        delay: the most steps between sending a command and its taking effect.
        steer_assist: look ahead, and if the request's own path is blocked, give the QP the best
            nearby manoeuvre as its target.
        position_noise: the largest error of the measured position, m.
        actuator_noise: the largest error of each input, as a share of its limit. From these two
            the filter derives a margin at every step, which shrinks with the speed.
        velocity_error: how far a disc's velocity may be from its stated one, m/s. With a scan, the
            top speed of anything that may move.
        alpha_max: the robot's largest angular acceleration, rad/s², or None if it can change ω at
            once. The filter keeps to it, and plans its stops with it.
        give_way: let a robot that is asked to stand drive out of the way of one who would walk
            into it, and stop again. The barrier and the shield still apply.
        berth: the gap, m, that the look-ahead prefers to leave to fixed obstacles. Unlike `margin`
            it closes no gap: the robot passes nearer where that saves way.
        keep_path: never steer, whatever `steer_assist` says. Only slow down, along the requested arc.
    """

    shield: bool = True
    weights: tuple[float, float] = (1.0, 0.04)
    solver: str = EXACT
    margin: float = 0.0
    delay: int = 0
    steer_assist: bool = True
    position_noise: float = 0.0
    actuator_noise: float = 0.0
    velocity_error: float = 0.0
    alpha_max: float | None = None
    give_way: bool = False
    berth: float = 0.1
    keep_path: bool = False

    def __post_init__(self) -> None:
        for name in ("shield", "steer_assist", "give_way", "keep_path"):
            if not isinstance(getattr(self, name), bool | np.bool_):
                raise InputError(f"{name} must be True or False, got {getattr(self, name)!r}")
        object.__setattr__(self, "weights", positive_pair("weights", self.weights))
        object.__setattr__(self, "delay", whole("delay", self.delay, 0, MAX_DELAY))
        number("margin", self.margin, 0.0)
        number("position_noise", self.position_noise, 0.0)
        number("actuator_noise", self.actuator_noise, 0.0, MAX_ACTUATOR_NOISE)
        number("velocity_error", self.velocity_error, 0.0)
        if self.alpha_max is not None:
            positive("alpha_max", self.alpha_max)
        number("berth", self.berth, 0.0)
        if self.keep_path and self.give_way:
            raise InputError("give_way leaves the path that keep_path keeps to; choose one of them")
        check_solver(self.solver)

    def settings(self, robot: Robot, dt: float) -> Records:
        """An array of one `Settings`."""
        is_car, is_omni = robot.drive == "car", robot.drive == "omni"
        if is_car and self.alpha_max is not None:
            raise InputError("a car has no alpha_max; give its Robot a steer_rate")
        return Settings.of(
            model=model_of(robot, dt),
            weight_a=self.weights[0],
            weight_w=self.weights[1],
            shield=self.shield,
            steer_assist=self.steer_assist,
            margin=self.margin,
            position_noise=self.position_noise,
            actuator_noise=0.0 if robot.v_min else self.actuator_noise,  # see `CANNOT_HOLD`
            delay=self.delay,
            velocity_error=self.velocity_error,
            turn_step=(robot.steer_rate or self.alpha_max or math.inf) * dt,
            omni=is_omni,
            overspeed=math.sqrt(1.0 + is_omni),
            wheelbase=robot.wheelbase or 0.0,
            steer_max=robot.steer_max or 0.0,
            outline=outline_of(robot.footprint),
            give_way=self.give_way,
            berth=self.berth,
            keep_path=self.keep_path,
            look=look_distance(robot) * (self.steer_assist or self.give_way or self.keep_path),
        )


_KEPT = {"robot", "dt", "options", "source", "adaptation", "penalty"}
_NOT_KEPT = {"gamma", "predictor", "selector", "tabulate", "sensing"}
_NOT_KEPT |= {*FilterOptions.__dataclass_fields__, *Robot.__dataclass_fields__}
