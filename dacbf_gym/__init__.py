"""An adaptive control-barrier safety filter for mobile robots.

Importing registers the env if Gymnasium is installed. It loads only the filter: the env, its
layouts and the wrappers are loaded when they are first named.
"""

import importlib as _importlib
import typing as _typing

from dacbf_gym.adaptation.predictor import Predictor, load_predictor
from dacbf_gym.adaptation.selector import Assessment, Selector
from dacbf_gym.control.margins import required_margin
from dacbf_gym.control.reasons import Reason
from dacbf_gym.control.robot import Robot, load_robot
from dacbf_gym.files.errors import (
    BlindSpotWarning,
    InputError,
    ModelMismatchWarning,
    PredictorMismatchWarning,
    UnmeasuredWarning,
)
from dacbf_gym.filters.barriers import Barriers
from dacbf_gym.filters.options import FilterOptions
from dacbf_gym.filters.result import FilterResult
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.filters.shield_only import ShieldFilter
from dacbf_gym.filters.velocity import VelocityFilter, VelocityResult
from dacbf_gym.geometry.grid import OccupancyGrid
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.geometry.shapes import Obstacles
from dacbf_gym.moved import old_names as _old_names

__version__ = "0.1.0"
__all__ = [
    "Assessment",
    "Barriers",
    "BlindSpotWarning",
    "Crowd",
    "FilterOptions",
    "FilterResult",
    "InputError",
    "Layout",
    "LayoutFamily",
    "Lidar",
    "ModelMismatchWarning",
    "Obstacles",
    "OccupancyGrid",
    "Person",
    "Predictor",
    "PredictorMismatchWarning",
    "Reason",
    "Reward",
    "Robot",
    "SafetyFilter",
    "Scan",
    "Selector",
    "ShieldFilter",
    "UnmeasuredWarning",
    "VelocityFilter",
    "VelocityResult",
    "load_layout",
    "load_people",
    "load_predictor",
    "load_robot",
    "required_margin",
    "save_layout",
    "wrappers",
]

_LOADED_LATER = {
    "Crowd": "layouts.crowds",
    "Layout": "layouts.layout",
    "LayoutFamily": "layouts.families",
    "Lidar": "envs.lidar",
    "Person": "layouts.people",
    "Reward": "envs.settings",
    "load_layout": "layouts.layout_files",
    "load_people": "layouts.recordings",
    "save_layout": "layouts.layout_files",
}

if _typing.TYPE_CHECKING:
    from dacbf_gym import wrappers
    from dacbf_gym.envs.lidar import Lidar
    from dacbf_gym.envs.settings import Reward
    from dacbf_gym.layouts.crowds import Crowd
    from dacbf_gym.layouts.families import LayoutFamily
    from dacbf_gym.layouts.layout import Layout
    from dacbf_gym.layouts.layout_files import load_layout, save_layout
    from dacbf_gym.layouts.people import Person
    from dacbf_gym.layouts.recordings import load_people
else:  # hidden from type checkers, which would take any misspelt name for one of these

    def __getattr__(name: str) -> _typing.Any:
        if name in ("wrappers", "envs", "layouts"):
            _importlib.import_module(f"{__name__}.wrappers")  # and with it, the others' modules
            return _importlib.import_module(f"{__name__}.{name}")
        if name not in _LOADED_LATER:
            return _old_names(__name__)(name)
        home = _importlib.import_module(f"{__name__}.{_LOADED_LATER[name]}")
        return globals().setdefault(name, getattr(home, name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _register() -> None:
    try:
        import gymnasium
    except ModuleNotFoundError as error:
        if error.name != "gymnasium":
            raise  # it is there, but broken
        return
    for name, single, batched in (
        ("DynamicUnicycle2D", "unicycle", "vector"),
        ("KinematicBicycle2D", "drives", "drives"),
        ("Omnidirectional2D", "drives", "drives"),
    ):
        if f"{name}-v0" not in gymnasium.registry:
            gymnasium.register(
                f"{name}-v0",
                entry_point=f"dacbf_gym.envs.{single}:{name}Env",
                vector_entry_point=f"dacbf_gym.envs.{batched}:{name}VectorEnv",
                max_episode_steps=1200,
            )


_register()
