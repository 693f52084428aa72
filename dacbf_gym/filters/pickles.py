"""Filters that earlier releases pickled. Their memory had fewer fields, and at first no names."""

from typing import Any

import numpy as np

from dacbf_gym.adaptation.shared import Adaptation
from dacbf_gym.adaptation.sources import ConstantGains
from dacbf_gym.arrays import Array
from dacbf_gym.control.promise import KEPT
from dacbf_gym.control.records import Command, Memory

_REPLACED = ("_core", "_out", "_p", "_memory", "_work", "_notes", "_entry")
_MEMORY_START = 26  # in `_core`, after the result and the settings
_MEMORY_SIZE = 4  # the first fields of `Memory`; the commands under way followed


def upgraded_memory(old: Array) -> tuple[Array, Array]:
    """Rows of old memories as flat `Memory`s and flat `Command`s."""
    padding = [(0, 0)] * (old.ndim - 1) + [(0, Memory.size - _MEMORY_SIZE)]
    return np.pad(old[..., :_MEMORY_SIZE], padding), old[..., _MEMORY_SIZE:].copy()


def upgraded_remembered(old: Array, delay: int) -> Array:
    """A flat `Memory` and the commands under way, with the fields that it lacks."""
    size = len(old) - delay * Command.size
    # It holds no heading by which the first step could tell anything of the delay.
    return np.insert(old, size, Memory.flat(foreign=1.0)[size:])


def upgraded_filter(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a `SafetyFilter`, as it is today."""
    kept = {key: value for key, value in state.items() if key not in _REPLACED}
    if "_core" not in state:
        return kept
    adaptation = old = state["adaptation"]
    if old is not None:
        adaptation = Adaptation(
            old.predictor, old.custom or old.selector, state["dt"], old.tabulate
        )
    return kept | {
        "adaptation": adaptation,
        "source": adaptation or ConstantGains(state["_gamma"]),
        "_withdrawn": KEPT,
        "remembered": np.concatenate(upgraded_memory(state["_core"][_MEMORY_START:])),
    }
