"""Which code is running. The version number stays the same between commits, so it cannot tell."""

import hashlib
from pathlib import Path

_PACKAGE = Path(__file__).parent.parent


def package_digest(folder: Path = _PACKAGE) -> str:
    """A digest of the package's source and data, the same for a checkout and for its wheel."""
    digest = hashlib.sha256()
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*")}
    for name, path in sorted(files.items()):
        hidden = "/." in f"/{name}"  # editors keep their drafts under such names
        if path.suffix in (".py", ".toml", ".safetensors") and not hidden:
            # Git on Windows may have changed the line ends.
            content = path.read_bytes().replace(b"\r\n", b"\n")
            digest.update(name.encode() + hashlib.sha256(content).digest())
    return digest.hexdigest()[:12]


DIGEST = package_digest()
"""Taken at import, so that it describes the code in memory even after the files are updated."""
