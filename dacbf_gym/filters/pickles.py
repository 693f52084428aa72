"""Filters that earlier releases pickled. Their memory had other fields, and at first no names."""

from typing import Any

import numpy as np

from dacbf_gym.adaptation.shared import SharedGains
from dacbf_gym.adaptation.sources import ConstantGains
from dacbf_gym.arrays import Array
from dacbf_gym.control.records import INPUTS, Memory

_REPLACED = ("_core", "_out", "_p", "_memory", "_work", "_notes", "_entry")
_MEMORY_START = 26  # in the first release's `_core`, after the result and the settings
_WITHDRAWN = 4  # the place of a field that is now a setting


def upgraded_lasting(old: Array, delay: int) -> Array:
    """Rows of a memory and the commands under way, as rows of a `Memory` and a queue."""
    memory, queue = np.split(old, [old.shape[-1] - delay * INPUTS], axis=-1)
    memory = np.delete(memory, slice(_WITHDRAWN, _WITHDRAWN + 1), axis=-1)
    # It holds no last step by which the next could tell anything of the delay.
    added = np.append(Memory.flat(foreign=1.0)[memory.shape[-1] :], np.zeros(INPUTS))
    return np.concatenate([memory, np.tile(added, (*old.shape[:-1], 1)), queue], axis=-1)


def upgraded_filter(state: dict[str, Any]) -> dict[str, Any]:
    """The state of a `SafetyFilter`, as it is today."""
    kept = {key: value for key, value in state.items() if key not in _REPLACED}
    if "_core" in state:
        if (old := state["adaptation"]) is not None:
            old = SharedGains(old.predictor, old.custom or old.selector, state["dt"], old.tabulate)
        kept |= {"adaptation": old, "source": old or ConstantGains(state["_gamma"])}
        kept |= {"_withdrawn": 0.0, "remembered": state["_core"][_MEMORY_START:]}
    if "remembered" in kept:
        lasting = upgraded_lasting(kept.pop("remembered"), state["options"].delay)
        kept["episode"] = lasting, kept.pop("seen", np.empty(0)), "_core" not in state
    return kept
