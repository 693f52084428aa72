"""An adaptive control-barrier safety filter for mobile robots. Importing registers the env."""

import gymnasium as _gym

from dacbf_gym import wrappers
from dacbf_gym.adaptation.predictor import Predictor, load_predictor
from dacbf_gym.adaptation.selector import Assessment, Selector
from dacbf_gym.control.margins import required_margin
from dacbf_gym.control.robot import Robot
from dacbf_gym.envs import unicycle as _unicycle
from dacbf_gym.envs.lidar import Lidar
from dacbf_gym.envs.settings import Reward
from dacbf_gym.files.errors import (
    BlindSpotWarning,
    InputError,
    ModelMismatchWarning,
    PredictorMismatchWarning,
)
from dacbf_gym.filters.options import FilterOptions
from dacbf_gym.filters.result import FilterResult
from dacbf_gym.filters.safety_filter import SafetyFilter
from dacbf_gym.filters.velocity import VelocityFilter, VelocityResult
from dacbf_gym.geometry.grid import OccupancyGrid
from dacbf_gym.geometry.scan import Scan
from dacbf_gym.geometry.shapes import Obstacles
from dacbf_gym.layouts.crowds import Crowd
from dacbf_gym.layouts.families import LayoutFamily
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.layout_files import load_layout, save_layout
from dacbf_gym.layouts.people import Person
from dacbf_gym.layouts.recordings import load_people
from dacbf_gym.moved import old_names as _old_names

__version__ = "0.1.0"
__all__ = [
    "Assessment",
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
    "Reward",
    "Robot",
    "SafetyFilter",
    "Scan",
    "Selector",
    "VelocityFilter",
    "VelocityResult",
    "load_layout",
    "load_people",
    "load_predictor",
    "required_margin",
    "save_layout",
    "wrappers",
]

__getattr__ = _old_names(__name__)

if _unicycle.ENV_ID not in _gym.registry:
    _gym.register(
        _unicycle.ENV_ID,
        entry_point="dacbf_gym.envs.unicycle:DynamicUnicycle2DEnv",
        vector_entry_point="dacbf_gym.envs.vector:DynamicUnicycle2DVectorEnv",
        max_episode_steps=_unicycle.MAX_EPISODE_STEPS,
    )
