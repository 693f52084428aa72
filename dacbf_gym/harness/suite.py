"""`Suite`: what a benchmark runs, and its TOML form."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from dacbf_gym.control.robot import Robot
from dacbf_gym.envs.lidar import Lidar, lidar_for
from dacbf_gym.files.document import known_keys, parse_document, unquoted
from dacbf_gym.files.errors import InputError, brief, one_of, positive, whole
from dacbf_gym.files.storage import PathLike, check_version, naming
from dacbf_gym.files.text import MEGABYTE, read_text

FORMAT_VERSION = 1
PRESENTATION = ("subject", "reference", "names")
"""The keys that change how a run is told, and none of its episodes."""
_BUILT_IN = Path(__file__).parent / "suites"


@dataclass(frozen=True)
class Condition:
    """A variant of the env and filter options, such as a level of noise.

    Attributes:
        env, filter: options on top of the suite's.
        compensate: let the filter allow for the env's noise and delay. If False, it has no margin
            and no delay but those that `filter` gives it.
        episodes: run only this many of the suite's seeds.
    """

    name: str = "nominal"
    env: dict[str, Any] = field(default_factory=dict)
    filter: dict[str, Any] = field(default_factory=dict)
    compensate: bool = True
    episodes: int | None = None


def _typed(value: Any, kind: Any, expected: str) -> Any:
    if not isinstance(value, kind):
        raise InputError(f"expected {expected}, got {brief(value)}")
    return value


def _condition(value: Any) -> Condition:
    if not isinstance(value, Condition):
        value = Condition(
            **known_keys(_typed(value, dict, "a table"), Condition.__dataclass_fields__)
        )
    _typed(value.name, str, "a name")
    _typed(value.compensate, bool, "true or false")
    if value.episodes is not None:
        whole("episodes", _typed(value.episodes, int, "a whole number"), 1)
    _typed(value.env, dict, "a table")
    _typed(value.filter, dict, "a table")
    return value


def _robot(value: Any) -> str:
    if isinstance(value, dict):
        value = Robot(**known_keys(value, Robot.__dataclass_fields__))
    return (
        value if isinstance(value, Robot) else Robot.parse(_typed(value, str, "a robot"))
    ).describe()


_ITEMS = {
    "layouts": lambda value: _typed(value, str, "a name or path"),
    "policies": lambda value: _typed(value, str, "a name or path"),
    "filters": lambda value: _typed(value, str, "a name"),
    "robots": _robot,
    "shield": lambda value: _typed(value, bool, "true or false"),
    "seeds": lambda value: whole("a seed", unquoted(value)),
    "sweep": lambda value: positive("a gain", unquoted(value)),
    "conditions": _condition,
}


@dataclass(frozen=True)
class Suite:
    """Every combination of the lists is run on the same seeds. docs/benchmarks.md has the keys."""

    name: str = "custom"
    layouts: tuple[str, ...] = ("random-16",)
    robots: tuple[str, ...] = ("default",)
    policies: tuple[str, ...] = ("goal",)
    filters: tuple[str, ...] = ("fixed-best", "da-cbf")
    shield: tuple[bool, ...] = (True, False)
    conditions: tuple[Condition, ...] = (Condition(),)
    episodes: int = 20
    seed: int = 0
    seeds: tuple[int, ...] = ()
    repeat: bool = True
    sweep: tuple[float, ...] = ()
    max_steps: int | None = None
    predictor: str | None = None
    start: tuple[float, ...] | None = None
    goal: tuple[float, ...] | None = None
    env: dict[str, Any] = field(default_factory=dict)
    filter: dict[str, Any] = field(default_factory=dict)
    folder: str = "."
    sensing: str | dict[str, Any] | Lidar = "map"
    subject: str | None = None
    reference: str | None = None
    names: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for key, check in _ITEMS.items():
            with naming(key):
                value = getattr(self, key)
                items = [
                    check(item) for item in (value if isinstance(value, list | tuple) else [value])
                ]
                if not items and key not in ("seeds", "sweep"):
                    raise InputError("the list is empty")
                if key == "conditions" and len({item.name for item in items}) < len(items):
                    raise InputError("each needs a name of its own")
                object.__setattr__(
                    self, key, tuple(items if key == "conditions" else dict.fromkeys(items))
                )
        for key, low in (("episodes", 1), ("seed", 0), ("max_steps", 1)):
            if (value := getattr(self, key)) is not None:
                with naming(key):
                    object.__setattr__(self, key, whole("it", unquoted(value), low, 2**53))
        for key, kind, expected in (
            ("name", str, "text"),
            ("predictor", str | None, "a path"),
            ("repeat", bool, "true or false"),
            ("env", dict, "a table"),
            ("filter", dict, "a table"),
            ("names", dict, "a table"),
        ):
            with naming(key):
                _typed(getattr(self, key), kind, expected)
        with naming("sensing"):
            expected = '"map", "lidar" or a table of the lidar\'s settings'
            lidar = lidar_for(_typed(self.sensing, str | dict | Lidar, expected))
        if lidar is not None:  # spelt out, so that a stored run keeps its lidar
            object.__setattr__(self, "sensing", asdict(lidar))
        self._check_presentation()

    def _check_presentation(self) -> None:
        for key in ("subject", "reference"):
            if (name := getattr(self, key)) is not None:
                with naming(key):
                    one_of("filter", name, self.filters)
        if self.subject is not None and self.subject == self.reference:
            raise InputError(f"{self.subject!r} cannot be both the subject and the reference")
        with naming("names"):
            for name, text in self.names.items():
                one_of("filter", name, self.filters)
                if not _typed(text, str, "text").strip():
                    raise InputError(f"the name for {name!r} is empty")
            shown = [self.names.get(name, name) for name in self.filters]
            if twice := [text for text in shown if shown.count(text) > 1]:
                raise InputError(f"two filters would both be shown as {twice[0]!r}")

    @property
    def presentation(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in PRESENTATION}


def suite_names() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.toml"))


def load_suite(source: PathLike) -> Suite:
    """A built-in suite by name, or a TOML file, whose paths are relative to it."""
    path = Path(source)
    built_in = not path.suffix
    if built_in:
        path = _BUILT_IN / f"{one_of('suite', str(source), suite_names())}.toml"
    with naming(path):
        keys = [key.name for key in fields(Suite) if key.name != "folder"]
        document = parse_document(read_text(path, MEGABYTE), "toml")
        check_version("suite", unquoted(document.pop("version", 1)), FORMAT_VERSION)
        values: dict[str, Any] = {"name": path.stem} | known_keys(document, keys)
        if "robots" in values:
            robots = values["robots"] if isinstance(values["robots"], list) else [values["robots"]]
            values["robots"] = [
                Robot.parse(r, path.parent) if isinstance(r, str) else r for r in robots
            ]
        return Suite(**values, folder="." if built_in else str(path.parent))
