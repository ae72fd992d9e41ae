"""Read and write the YAML of configs.

PyYAML parses the text, but the values are built here. That lets numbers be written as people type
them, makes a duplicate key an error, and limits the time and memory that a file can take.
"""

import re
from pathlib import Path
from typing import Any

import yaml

from rain.support.errors import RainError
from rain.support.files import read_text

MAX_BYTES = 100_000
MAX_DEPTH = 10
MAX_ALIASES = 50
MAX_VALUES = 20_000  # once aliases are expanded

_INTEGER = re.compile(r"[-+]?\d(_?\d){0,30}", re.ASCII)
_FLOAT = re.compile(r"[-+]?(\d(_?\d)*\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_LONGEST_FLOAT = 100  # characters; the pattern would be slow to reject a much longer text
_BOOLEANS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NULLS = ("", "~", "null")


def parse_scalar(text: str) -> Any:
    """Read an unquoted value. Unlike in YAML 1.1, `3e-4` is a number and `010` is ten."""
    if _INTEGER.fullmatch(text):
        return int(text)
    if len(text) < _LONGEST_FLOAT and _FLOAT.fullmatch(text):
        return float(text)
    if text.lower() in _NULLS:
        return None
    return _BOOLEANS.get(text.lower(), text)


class _Builder:
    """Builds plain values from PyYAML's nodes. `source` names the text in messages."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.values_built = 0

    def error(self, where: Any, problem: str) -> RainError:
        """Return an error that gives the line of a node or an event."""
        return RainError(f"{self.source}, line {where.start_mark.line + 1}: {problem}")

    def check_events(self, text: str) -> None:
        """Apply the limits before PyYAML recurses into anything."""
        depth = 0
        aliases = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            if isinstance(event, yaml.CollectionStartEvent):
                depth += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                depth -= 1
            elif isinstance(event, yaml.AliasEvent):
                aliases += 1
            if depth > MAX_DEPTH:
                raise self.error(event, f"nesting is over the limit of {MAX_DEPTH} levels.")
            if aliases > MAX_ALIASES:
                raise self.error(event, f"there are over {MAX_ALIASES} aliases. Write values out.")
            if getattr(event, "tag", None):
                raise self.error(event, "YAML tags (with '!') are not allowed. Use plain values.")

    def build(self, node: yaml.Node, depth: int = 0) -> Any:
        """Return the scalar, list or dict that a node stands for."""
        self.values_built += 1
        if self.values_built > MAX_VALUES or depth > MAX_DEPTH:
            raise self.error(node, "aliases expand past the limits. Write the values out.")
        if isinstance(node, yaml.ScalarNode):
            is_quoted = bool(node.style)
            return node.value if is_quoted else parse_scalar(node.value)
        if isinstance(node, yaml.SequenceNode):
            return [self.build(item, depth + 1) for item in node.value]
        mapping: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.error(key, "a key must be a plain name.")
            if key.value in mapping:
                raise self.error(key, f"duplicate key {key.value!r}. Keep one of the two.")
            mapping[key.value] = self.build(value, depth + 1)
        merged = mapping.pop("<<", {})  # YAML's merge key, which brings in another mapping's keys
        if not isinstance(merged, dict):
            raise self.error(node, "'<<' takes one alias of a mapping.")
        return merged | mapping


def parse_yaml(text: str, source: str) -> Any:
    """Return the plain value of a YAML text. `source` names it in messages."""
    builder = _Builder(source)
    try:
        builder.check_events(text)
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else "?"
        raise RainError(
            f"{source}, line {line}: broken YAML ({error.problem}). "
            "Check the colons, brackets and indentation, which takes spaces rather than tabs."
        ) from error
    except yaml.YAMLError as error:
        raise RainError(f"{source} is not YAML text. Is it the right file?") from error
    return None if root is None else builder.build(root)


def read_yaml(path: Path) -> dict[str, Any]:
    """Return the mapping in a YAML file."""
    # Text that is pasted from a web page may have no-break spaces, which YAML does not know.
    text = read_text(path, MAX_BYTES).replace(":\xa0", ": ")
    value = parse_yaml(text, str(path))
    if not isinstance(value, dict):
        raise RainError(f"{path} must hold 'key: value' lines, such as 'algorithm: tqc'.")
    return value


class _Dumper(yaml.SafeDumper):
    """Quotes any text that `parse_scalar` would read as something else, such as "3e-4"."""

    def quote_if_needed(self, text: str) -> yaml.Node:
        style = None if parse_scalar(text) == text else "'"
        return self.represent_scalar("tag:yaml.org,2002:str", text, style)


_Dumper.add_representer(str, _Dumper.quote_if_needed)


def to_yaml(mapping: dict[str, Any]) -> str:
    """Return YAML that `parse_yaml` reads back as it was."""
    return yaml.dump(mapping, Dumper=_Dumper, sort_keys=False, allow_unicode=True)
