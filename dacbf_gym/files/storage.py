"""Atomic writes, format versions and the user's cache folder."""

import contextlib
import json
import math
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from dacbf_gym.files.errors import InputError, brief

PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` only if the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder; a file name is needed")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = target.with_name(f".partial-{uuid.uuid4().hex[:12]}{target.suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    except OSError as error:  # a full disk names no file, and the temporary one means nothing
        if error.errno and (error.filename is None or str(error.filename) == str(temporary)):
            raise OSError(error.errno, error.strerror, str(target)) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def check_writable(folder: PathLike) -> None:
    """Refuse a folder that takes no file, before the work whose result is to go there."""
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
            file.write(bytes(4096))
    except OSError as error:
        raise InputError(
            f"cannot write to the folder {os.path.abspath(folder)}: {error.strerror}; choose "
            "another --out"
        ) from None


def write_file(path: PathLike, content: str | bytes) -> None:
    """Write bytes, or text as UTF-8, atomically."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)


def plain(value: Any) -> Any:
    """`value` in types that strict JSON has. NaN and infinity become null."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def write_json(path: PathLike, value: Any) -> None:
    """Write strict JSON atomically."""
    write_file(path, json.dumps(plain(value), indent=1, ensure_ascii=False) + "\n")


def check_version(kind: str, found: Any, newest: int) -> None:
    """Refuse a format version that this release cannot read."""
    if isinstance(found, bool) or not isinstance(found, int | float) or not found >= 1:
        raise InputError(f"{kind} format version {brief(found)} is not a version number")
    if found > newest:
        raise InputError(
            f"{kind} format version {found:g} is newer than this release reads ({newest}); "
            "upgrade dacbf-gym"
        )


@contextlib.contextmanager
def naming(where: object) -> Iterator[None]:
    """Put `where` (a file, a line, a key) in front of any `InputError` from the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def cache_folder() -> Path:
    """Where derived data that can be rebuilt is kept."""
    root = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(root) / "dacbf-gym"
