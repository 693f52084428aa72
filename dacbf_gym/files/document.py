"""TOML, JSON and YAML, read into plain dicts within fixed limits."""

import json
import re
import tomllib
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from dacbf_gym.files.errors import InputError, brief, one_of
from dacbf_gym.files.table import normal_name, parse_number

MAX_DEPTH = 32
MAX_NODES = 1_000_000
_TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels"
_TOML_TOKEN = re.compile(
    r"^[ \t]*\[\[[ \t]*(?P<table>[A-Za-z_][\w-]*)[ \t]*\]\]"
    r"|\[[^\[\]{}\"'#]{0,200}+\]"  # a short row, which is passed over at once
    r'|"""(?:\\.|.)*?(?:"{3,5}|\Z)|"(?:\\.|[^"\n])*+"?'
    r"|'''.*?(?:'{3,5}|\Z)|'[^'\n]*+'?"
    r"|#[^\n]*|[\[\]{},]",
    re.MULTILINE | re.DOTALL,
)


def _unique(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    result: dict[Any, Any] = {}
    for key, value in pairs:
        if key in result:
            raise InputError(f"key {brief(key)} is given twice")
        result[key] = value
    return result


def _check_yaml_size(events: Iterable[Any]) -> None:
    """Count nodes as if aliases were expanded, before anything is built."""
    import yaml

    sizes: dict[str, int] = {}
    opened: list[tuple[str, int]] = []
    nodes = 0
    for event in events:
        if isinstance(event, yaml.AliasEvent):
            if any(anchor == event.anchor for anchor, _ in opened):
                raise InputError(f"alias *{event.anchor} contains itself")
            nodes += sizes.get(str(event.anchor), 1)
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((str(event.anchor), nodes))
            if len(opened) > MAX_DEPTH:
                raise InputError(_TOO_DEEP)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = nodes - before
        nodes += isinstance(event, yaml.ScalarEvent | yaml.CollectionStartEvent)
        if nodes > MAX_NODES:
            raise InputError(f"more than the limit of {MAX_NODES:,} values, with aliases expanded")


def _check_toml_lists(text: str, longest: int) -> None:
    """Count each list's items before the parser, which takes a second for every megabyte."""
    if text.count(",") + text.count("[[") <= longest:
        return
    commas: list[int] = []  # in each open bracket
    tables: Counter[str] = Counter()
    for token in _TOML_TOKEN.finditer(text):
        sign, count = token[0], 0
        if sign == "," and commas:
            count = commas[-1] = commas[-1] + 1
        elif sign in ("[", "{"):
            commas.append(0)
        elif sign in ("]", "}"):
            del commas[-1:]
        elif name := token["table"]:
            count = tables[name] = tables[name] + 1
        if len(commas) > 2 * MAX_DEPTH:
            raise InputError(_TOO_DEEP)
        if count > longest:
            line = text.count("\n", 0, token.start()) + 1
            raise InputError(f"line {line}: a list is longer than the limit of {longest:,} items")


def _parse_yaml(text: str) -> Any:
    import yaml

    base: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)

    class Loader(base):
        """Refuses repeated keys, and leaves integers as text: YAML would read 010 as eight."""

        def construct_mapping(self, node: Any, deep: bool = False) -> Any:
            _unique((key.value, None) for key, _ in node.value if isinstance(key.value, str))
            return super().construct_mapping(node, deep)

    Loader.add_constructor("tag:yaml.org,2002:int", Loader.construct_scalar)
    try:
        _check_yaml_size(yaml.parse(text, Loader))
        return yaml.load(text, Loader)
    except yaml.YAMLError as error:
        raise ValueError(
            " ".join(str(error).replace('in "<unicode string>",', "at").split())
        ) from None


def parse_document(text: str, kind: str, longest: int | None = None) -> dict[str, Any]:
    """Parse `text` as "toml", "json" or "yaml". The top level must hold keys.

    A TOML file with a list of more than `longest` items is refused before it is parsed.
    """
    try:
        if kind == "toml":
            _check_toml_lists(text, longest or len(text))
            document = tomllib.loads(text)
        elif kind == "json":
            document = json.loads(text, object_pairs_hook=_unique)
        else:
            document = _parse_yaml(text)
    except InputError:
        raise
    except RecursionError:
        raise InputError(_TOO_DEEP) from None
    except ValueError as error:
        raise InputError(f"not valid {kind.upper()}: {error}") from None
    level = [document]
    for _ in range(MAX_DEPTH + 1):
        inner = (item.values() if isinstance(item, dict) else item for item in level)
        level = [x for item in inner if isinstance(item, Iterable) for x in item if _nests(x)]
    if level:
        raise InputError(_TOO_DEEP)
    if not isinstance(document, dict):
        raise InputError(f"expected keys and values at the top level, got {brief(document)}")
    return document


def _nests(value: Any) -> bool:
    return isinstance(value, dict | list)


def known_keys(
    mapping: Mapping[Any, Any], known: Iterable[str], aliases: Mapping[str, str] | None = None
) -> dict[str, Any]:
    """`mapping` under its standard keys, whatever their case. An unknown key is an error."""
    options = list(known)
    names = {normal_name(name): name for name in options} | dict(aliases or {})
    return _unique(
        (names.get(normal_name(str(key))) or one_of("key", key, options), value)
        for key, value in mapping.items()
    )


def unquoted(value: Any) -> Any:
    """A number that was written in quotes, as a number. Anything else unchanged."""
    return parse_number(value) if isinstance(value, str) else value
