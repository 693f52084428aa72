"""The robot's size and limits."""

from dataclasses import asdict, dataclass, fields

from dacbf_gym.files.errors import InputError, number, one_of, positive

DEFAULT_DT = 0.05
"""The control period, s."""


@dataclass(frozen=True)
class Robot:
    """A disc with unicycle dynamics that, by default, drives forwards only.

    Attributes:
        radius: m.
        a_max: largest acceleration and braking, m/s².
        w_max: largest turn rate, rad/s.
        v_max: top speed, m/s.
        v_min: the speed when it reverses fastest, from −v_max to 0.
    """

    radius: float = 0.3
    a_max: float = 0.5
    w_max: float = 0.5
    v_max: float = 1.0
    v_min: float = 0.0

    def __post_init__(self) -> None:
        for name in ("radius", "a_max", "w_max", "v_max"):
            object.__setattr__(self, name, positive(f"robot {name}", getattr(self, name)))
        object.__setattr__(self, "v_min", number("robot v_min", self.v_min, -self.v_max, 0.0) + 0.0)

    @classmethod
    def parse(cls, text: str) -> "Robot":
        """Read the command line's form, such as `radius=0.267,a_max=0.25` or `default`."""
        values = {}
        for part in text.split(","):
            if part.strip() in ("", "default"):
                continue
            key, _, value = part.partition("=")
            key = one_of("robot setting", key.strip(), (field.name for field in fields(cls)))
            try:
                values[key] = float(value)
            except ValueError:
                raise InputError(f"robot {key} must be a number, got {value!r}") from None
        return cls(**values)

    def describe(self) -> str:
        """The shortest text that `parse` turns back into this robot."""
        default = asdict(Robot())
        changed = [f"{k}={v!r}" for k, v in asdict(self).items() if v != default[k]]
        return ",".join(part.removesuffix(".0") for part in changed) or "default"


def as_robot(robot: Robot | None) -> Robot:
    """`robot`, or the default one for None."""
    if robot is not None and not isinstance(robot, Robot):
        raise InputError(f"robot must be a dacbf_gym.Robot, got {type(robot).__name__}")
    return robot or Robot()
