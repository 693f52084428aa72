"""Lets Gymnasium's `NumpyToTorch` and its kin pass a filter's info, all of which they convert."""

from typing import Any

import gymnasium as gym
import numpy as np

from dacbf_gym.control.reasons import Reason


def register_conversions() -> None:
    """No tensor can hold a `Reason`, so it stays as it is. Nor can one hold an array of objects, as a
    vector env's `reason` and `final_obs` are, so only the arrays in it are converted.

    Gymnasium raises for both, so nothing that worked is changed.
    """
    try:
        from gymnasium.wrappers.array_conversion import array_conversion
    except (ImportError, gym.error.DependencyNotInstalled):  # these wrappers are optional
        return
    of_numbers = array_conversion.dispatch(np.ndarray)

    def convert(array: Any, xp: Any, device: Any = None) -> Any:
        if array.dtype != object:
            return of_numbers(array, xp, device)
        converted = array.copy()
        for place, item in np.ndenumerate(array):
            if isinstance(item, np.ndarray):
                converted[place] = convert(item, xp, device)
        return converted

    array_conversion.register(np.ndarray, convert)
    array_conversion.register(Reason, lambda reason, *_, **__: reason)
