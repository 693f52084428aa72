"""Users' own policies and filters, named as `module:object`."""

import functools
import importlib
import inspect
import re
import sys
from pathlib import Path
from typing import Any

from dacbf_gym.files.errors import InputError
from dacbf_gym.policies.scripted import Policy

_NAME = re.compile(r"[^\W\d][\w.]*:[^\W\d][\w.]*")


def is_plugin(name: str) -> bool:
    return _NAME.fullmatch(name) is not None


def load_plugin(name: str, folder: str) -> Any:
    """The object, from an installed module or from one in `folder`."""
    module, _, attribute = name.partition(":")
    if folder not in sys.path:
        sys.path.append(folder)
    try:
        found = functools.reduce(getattr, attribute.split("."), importlib.import_module(module))
    except Exception as error:
        raise InputError(f"cannot load {name!r}: {type(error).__name__}: {error}") from error
    if not callable(found) and not hasattr(found, "predict"):
        raise InputError(f"{name!r} is a {type(found).__name__}, which cannot be called")
    return found


def source_file(name: str) -> Path | None:
    """The file of a loaded plug-in, if it is a lone module. Packages must be installed instead."""
    module = sys.modules[name.partition(":")[0]]
    file = getattr(module, "__file__", None)
    return Path(file) if file and not module.__package__ else None


def accepts(function: Any, keyword: str) -> bool:
    """Whether `function` has a parameter of that name."""
    try:
        return keyword in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


def takes_options(function: Any) -> bool:
    """Whether it has a parameter `options`, for a dict. `**options` is not one."""
    if not accepts(function, "options"):
        return False
    parameter = inspect.signature(function).parameters["options"]
    return parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)


def _bound(function: Any, **offered: Any) -> Any:
    return functools.partial(function, **{k: v for k, v in offered.items() if accepts(function, k)})


def plugin_policy(plugin: Any, env: Any, seed: int) -> Policy:
    """A policy from a function of the observation, an object with SB3's `predict`, or a class of
    either, which is instantiated for each episode. Parameters named `env` and `seed` are filled."""
    if inspect.isclass(plugin):
        plugin = _bound(plugin, env=env, seed=seed)()
    if hasattr(plugin, "predict"):
        return lambda observation: plugin.predict(observation, deterministic=True)[0]
    return _bound(plugin, env=env, seed=seed)
