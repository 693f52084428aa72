"""Keeping an env's spec fit for JSON."""

import dataclasses
import os
from typing import Any

from gymnasium.envs.registration import EnvSpec

from dacbf_gym.layouts.crossings import Crossings
from dacbf_gym.layouts.layout import Layout
from dacbf_gym.layouts.tasks import DrawnTasks


class PlainSpec:
    """An env's `spec`, with a `Layout` as its dict and a path as text.

    Gymnasium writes the other dataclasses among the arguments as dicts itself, and the env takes
    them back in that form.
    """

    def __get__(self, env: Any, owner: Any = None) -> Any:
        return None if env is None else vars(env).get("spec")

    def __set__(self, env: Any, spec: EnvSpec | None) -> None:
        layout = spec and spec.kwargs.get("layout")
        if spec and isinstance(layout, Layout | DrawnTasks | Crossings | os.PathLike):
            plain = os.fspath(layout) if isinstance(layout, os.PathLike) else layout.to_dict()
            spec = dataclasses.replace(spec, kwargs=spec.kwargs | {"layout": plain})
        vars(env)["spec"] = spec
