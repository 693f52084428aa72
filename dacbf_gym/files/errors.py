"""The package's exceptions and warnings, and the checks that raise them."""

import difflib
import importlib
import math
import numbers
import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray


class InputError(ValueError):
    """An argument or a file is wrong. The message names the cause."""


class MissingExtraError(ImportError):
    """An optional dependency is absent. The message names its install command."""


class PredictorMismatchWarning(UserWarning):
    """A predictor is used with a robot or time step that it was not fitted for."""


class ModelMismatchWarning(UserWarning):
    """A simulator was seen to stray from the filter's model by more than the margin covers."""


class BlindSpotWarning(UserWarning):
    """A lidar does not see all the space that the robot would drive into."""


class UnmeasuredWarning(UserWarning):
    """A robot's file does not give a limit that the promise rests on, so a default stands in."""


def brief(value: object) -> str:
    """A repr short enough for a message."""
    text = repr(value)
    return text if len(text) <= 80 else text[:77] + "..."


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """`value` as a finite float in [low, high], or in (low, high] with `above`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{name} must be a number, got {brief(value)}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"{name} must be finite, got {brief(value)}")
    if result < low or (above and result == low):
        raise InputError(f"{name} must be {'above' if above else 'at least'} {low:g}, got {value}")
    if result > high:
        raise InputError(f"{name} must be at most {high:g}, got {value}")
    return result


def positive(name: str, value: Any) -> float:
    """`value` as a finite float above zero."""
    return number(name, value, 0.0, above=True)


def whole(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """`value` as an int in [low, high]."""
    if not number(name, value, low, high).is_integer():
        raise InputError(f"{name} must be a whole number, got {value}")
    return int(value)


def detached(value: Any) -> Any:
    """`value` in a form that NumPy reads: torch's tensors leave their graph and their device."""
    if hasattr(value, "detach"):
        tensor = value.detach().cpu()
        return (tensor.float() if "bfloat" in str(tensor.dtype) else tensor).numpy()
    if isinstance(value, list | tuple) and "torch" in sys.modules:
        return [detached(item) for item in value]
    return value


def precision(value: Any) -> float:
    """The largest relative rounding of `value`'s number type, if it is coarser than float64."""
    if isinstance(value, list | tuple):  # NumPy would hide one float32 among Python's floats
        return max(map(precision, value), default=0.0)
    if type(value) in (float, int):
        return 0.0
    if "bfloat" in str(getattr(value, "dtype", "")):
        return 2.0**-8
    kind = np.asarray(detached(value)).dtype
    return float(np.finfo(kind).eps) / 2.0 if kind.kind == "f" and kind.itemsize < 8 else 0.0


def floats(name: str, value: Any) -> NDArray[np.float64]:
    """`value` as a new C-ordered float64 array."""
    try:
        return np.array(detached(value), dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise InputError(f"{name} must be an array of numbers, got {brief(value)}") from None


def finite_array(name: str, value: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """`value` as a new finite float64 array of the given shape. A column will do for a vector."""
    array = floats(name, value)
    if len(shape) == 1 and array.shape == (*shape, 1):
        array = array.ravel()
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape}, got shape {array.shape}")
    if not np.isfinite(array).all():
        row = int(np.argwhere(~np.isfinite(array))[0, 0])
        found = f"but row {row} is" if array.ndim > 1 else "got"
        shown = brief((array[row] if array.ndim > 1 else array).tolist())
        raise InputError(f"{name} must be finite (no NaN or infinity), {found} {shown}")
    return array


def one_of(kind: str, value: Any, known: Iterable[str]) -> str:
    """`value` if it is among `known`; otherwise an error that suggests the nearest."""
    options = list(known)
    if isinstance(value, str) and value in options:
        return value
    close = difflib.get_close_matches(str(value)[:80], options, n=1)
    hint = f"did you mean {close[0]!r}? " if close else ""
    raise InputError(f"unknown {kind} {brief(value)}: {hint}(known: {', '.join(options)})")


def from_fields(kind: Any, name: str, value: Any) -> Any:
    """The dataclass `kind` from a dict of its fields, such as JSON gives back; else `value`."""
    if not isinstance(value, dict):
        return value
    for key in value:
        one_of(f"{name} setting", key, kind.__dataclass_fields__)
    try:
        return kind(**value)
    except TypeError as error:
        raise InputError(f"{name}: {error}") from None


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module}, from the '{extra}' extra. "
            f'In the dacbf-gym checkout, run: pip install -c constraints.txt ".[{extra}]"'
        ) from error
