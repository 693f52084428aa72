"""Our binary files: safetensors, with everything but the tensors as JSON in the header."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from dacbf_gym.files.errors import InputError
from dacbf_gym.files.storage import PathLike, check_version, plain, write_file

_MAX_BYTES = 256 << 20


def write_safetensors(path: PathLike, tensors: dict[str, Any], header: dict[str, Any]) -> None:
    """Write one of our files atomically."""
    # safetensors copies an array's memory as it lies, whatever its strides.
    packed = {name: np.ascontiguousarray(tensor) for name, tensor in tensors.items()}
    write_file(path, safetensors.numpy.save(packed, {"dacbf": json.dumps(plain(header))}))


def read_safetensors(path: Path, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The tensors and JSON header of one of our files. Nothing in it is executed."""
    if not path.is_file():
        raise InputError("no such file")
    if path.stat().st_size > _MAX_BYTES:
        raise InputError(f"larger than the limit of {_MAX_BYTES >> 20} MB")
    try:
        with safetensors.safe_open(path, framework="numpy") as file:
            header = json.loads((file.metadata() or {}).get("dacbf", "{}"))
            if not isinstance(header, dict) or header.get("format") != kind:
                raise InputError(f"a safetensors file, but not a {kind}")
            check_version(kind, header.get("version"), newest)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, json.JSONDecodeError, RecursionError, TypeError) as error:
        raise InputError(f"truncated, or not a {kind} ({error})") from None
    if not all(np.isfinite(tensor).all() for tensor in tensors.values()):
        raise InputError("it holds weights that are not finite")
    return tensors, header
