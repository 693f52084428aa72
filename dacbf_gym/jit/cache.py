"""The cache of compiled code, and of what is computed with it. Any trouble with it is a miss.

Each item is one file, written atomically. Its name holds a digest of its whole key, and it starts
with a digest of that name and its content. So there is no index that could point at the wrong
file, and a file that is cut, garbled or renamed is never used.
"""

import contextlib
import hashlib
import os
import pickle
import sys
import time
import types
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from dacbf_gym.files.storage import cache_folder, write_file

_PACKAGE = Path(__file__).parent.parent
_CHECKSUM_SIZE = hashlib.sha256().digest_size
_ABANDONED_AFTER = 3600.0  # s; a younger partial file may be another process's write in progress


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]


def _stamp_on_disk() -> str:
    digest = hashlib.sha256()
    for folder, inner, names in os.walk(_PACKAGE):
        inner[:] = sorted(set(inner) - {"__pycache__"})
        for name in sorted(name for name in names if name.endswith(".py")):
            # An editor's lock file is a link to nowhere.
            with contextlib.suppress(OSError), open(os.path.join(folder, name), "rb") as file:
                source = file.read()
                if b"dacbf_gym.jit" in source or os.path.basename(folder) == "jit":
                    digest.update(source)
    return digest.hexdigest()


_STAMP = _stamp_on_disk()  # now, before any kernel is imported


def source_stamp() -> str:
    """A digest of every file that can hold a kernel or a record, as this process found them."""
    return _STAMP


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


@dataclass(frozen=True)
class Store:
    """Bytes by key, for the present source. A key is any value whose `repr` tells all about it.

    It reads from all of its `folders`, writable or not, and writes to the first that lets it. Once
    the source is edited under a running process, it does neither: that process may hold kernels
    from before the edit and from after it.
    """

    folders: Sequence[Path]

    def read(self, key: object) -> bytes | None:
        name = self._name(key)
        for folder in self.folders:
            with contextlib.suppress(OSError):
                stored = (folder / name).read_bytes()
                checksum, content = stored[:_CHECKSUM_SIZE], stored[_CHECKSUM_SIZE:]
                if checksum == _checksum(name, content) and _stamp_on_disk() == _STAMP:
                    used.add(folder / name)
                    return content
        return None

    def write(self, key: object, content: bytes) -> None:
        name, trouble = self._name(key), []
        if _stamp_on_disk() != _STAMP:
            failures.append("the package's source changed while this process ran")
            return
        for folder in self.folders:
            try:
                _prune(folder)  # first, as that may free the space
                write_file(folder / name, _checksum(name, content) + content)
            except (OSError, ValueError) as error:
                trouble.append(f"{folder}: {getattr(error, 'strerror', None) or error}")
            else:
                used.add(folder / name)
                return
        failures.append("; ".join(trouble))

    @staticmethod
    def _name(key: object) -> str:
        return f"{_STAMP[:16]}-{_digest(key)}.cached"


used: set[Path] = set()
"""The files that this process has read or written."""
failures: list[str] = []
"""Why, for each item that this process could not keep."""


def _prune(folder: Path) -> None:
    """Delete what was made from another source, and what a killed writer left."""
    with contextlib.suppress(OSError):
        for path in list(folder.glob("*.cached")):
            with contextlib.suppress(OSError):
                if path.name.startswith(".partial-"):
                    stale = time.time() - path.stat().st_mtime > _ABANDONED_AFTER
                else:
                    stale = not path.name.startswith(_STAMP[:16])
                if stale:
                    path.unlink()


def _own_folder(shared: Path, kind: str) -> Path:
    """One for each installation, so that two of them do not prune each other's files."""
    return shared / f"dacbf-{kind}-{_digest(str(_PACKAGE.resolve()))[:8]}"


def kernel_store() -> Store:
    """In `NUMBA_CACHE_DIR` if that is set. Otherwise in the package, or else the user's cache."""
    if chosen := numba.config.CACHE_DIR:  # type: ignore[attr-defined]
        return Store([_own_folder(Path(chosen), "kernels")])
    return Store([_PACKAGE / "__pycache__" / "kernels", _own_folder(cache_folder(), "kernels")])


def table_store() -> Store:
    """In the user's cache folder, as tables come from the user's predictors too."""
    return Store([_own_folder(cache_folder(), "tables")])


def _identity(value: Any) -> object:
    """What tells apart the functions that one `def` makes, and is the same in every process."""
    value = getattr(value, "py_func", value)
    if isinstance(value, tuple):
        return type(value).__qualname__, [_identity(item) for item in value]
    if not isinstance(value, types.FunctionType):
        return pickle.dumps(value)
    code, enclosed = value.__code__, tuple(cell.cell_contents for cell in value.__closure__ or ())
    source = Path(code.co_filename)
    outside = None if source.is_relative_to(_PACKAGE) else source.read_bytes()
    place = value.__module__, value.__qualname__, code.co_firstlineno, code.co_code, outside
    return place, _identity(enclosed), _identity(value.__defaults__)


def kernel_key(function: Callable[..., Any], *particulars: object) -> object:
    """All that decides a function's machine code, given its types, options and CPU."""
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    names = "OPT", "BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE"
    settings = [getattr(numba.config, name, None) for name in names]
    return _identity(function), particulars, versions, settings
