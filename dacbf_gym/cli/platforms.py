"""What Windows leaves to a program: expanding patterns, and printing in a legacy code page."""

import codecs
import glob
import io
import os
import sys
import unicodedata

_SIGNS = {"−": "-", "≤": "<=", "≥": ">=", "≈": "~", "→": "->", "∞": "inf", "‖": "||", "√": "sqrt"}


def matches(pattern: str) -> list[str]:
    """The files that a shell would put in a pattern's place. Anything else stays as it is."""
    if os.path.lexists(pattern):
        return [pattern]
    return sorted(glob.glob(os.path.expanduser(pattern))) or [pattern]


def _spelt(character: str) -> str:
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        letter = name.split()[-1].replace("LAMDA", "LAMBDA")
        return letter.title() if "CAPITAL" in name else letter.lower()
    return _SIGNS.get(character) or character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_spelt, error.object[error.start : error.end])), error.end


def is_unicode(stream: object) -> bool:
    """Whether a text stream can carry every character."""
    return codecs.lookup(getattr(stream, "encoding", None) or "utf-8").name.startswith("utf")


def tolerate_code_pages() -> None:
    """Make the standard streams write "gamma" where their encoding has no γ, and so on.

    On Windows, output to a file or a pipe is in a code page such as cp1252.
    """
    codecs.register_error("dacbf-spell-out", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not is_unicode(stream):
            stream.reconfigure(errors="dacbf-spell-out")
