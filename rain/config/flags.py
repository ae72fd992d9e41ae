"""Command-line flags for the settings in a config."""

import argparse
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from pydantic.fields import FieldInfo

from rain.config.algorithms import built_in
from rain.config.hyperparameters import SHIPPED
from rain.config.run import Config, Tune
from rain.config.yaml_file import parse_scalar, parse_yaml
from rain.support.cli import Parser
from rain.support.errors import RainError

_TEXT = (
    "env",
    "out",
    "observations",
    "observation_variable",
    "device",
    "start_from",
    "algorithm.name",
)  # never read as numbers or true/false


def _add(parser: Any, flag: str, key: str, field: FieldInfo) -> None:
    shown = not field.is_required() and field.default not in (None, {}) and key != "seeds"
    parser.add_argument(
        flag,
        dest=f"set:{key}",
        metavar="VALUE",
        default=argparse.SUPPRESS,
        help=f"{field.description}{f' (default: {field.default})' if shown else ''}",
        **({"nargs": "?", "const": "true"} if field.annotation is bool else {}),
        **({"nargs": "+"} if key == "observations" else {}),
    )


def add_config_flags(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    """Add a flag for each of these top-level settings."""
    for name in names:
        _add(parser, f"--{name}", name, Config.model_fields[name])


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of a command that runs a user's model many times."""
    parser.add_argument(
        "--dry-run",
        "--dry_run",
        action="store_true",
        help="say how often a program would be started, and for how long, then stop",
    )
    parser.add_argument(
        "--address", help="run the model's copies on this Ray cluster (host:port, or auto)"
    )


def add_tune_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each setting of a search, and the cluster's address."""
    group = parser.add_argument_group("search")
    group.add_argument("--address", help="join this Ray cluster (host:port, or auto)")
    for name, field in Tune.model_fields.items():
        _add(group, f"--{name}", f"tune.{name}", field)


def _hyperparameter_help() -> str:
    users: dict[tuple[str, str], list[str]] = {}
    for algorithm, kind in SHIPPED.items():
        for name, field in kind.model_fields.items():
            users.setdefault((name, f"{field.description}; {field.default}"), []).append(algorithm)
    lines = ["hyperparameters, as --algorithm.NAME VALUE (meaning; default; who takes it):"]
    for (name, text), names in sorted(users.items()):
        if name != "name":
            who = "all" if len(names) == len(SHIPPED) else ", ".join(names)
            entry = f"  {name:<26}{text}; {who}"
            lines.append(textwrap.fill(entry, 100, subsequent_indent=" " * 28))
    return "\n".join(lines)


def config_parser(command: str, description: str | None) -> Parser:
    """Return a parser with the flags that `rain.fit` and `rain.tune` share."""
    parser = Parser(command, description, _hyperparameter_help())
    parser.add_argument("--config", help="a YAML file, or a shipped name such as tqc_scbc")
    parser.add_argument("--resume", metavar="DIR", help="continue the work in this folder")
    parser.add_argument("--print_config", action="store_true", help="show the settings, then stop")
    _add(
        parser,
        "--algorithm",
        "algorithm.name",
        FieldInfo(description=f"{', '.join(built_in())}, or file.py:MyAlgorithm"),
    )
    add_config_flags(
        parser, (n for n in Config.model_fields if n not in ("format", "algorithm", "tune"))
    )
    return parser


def parse(
    parser: Parser,
    argv: Sequence[str] | None,
    sections: tuple[str, ...] = ("--algorithm.", "--env_options."),
) -> tuple[argparse.Namespace, dict[str, Any]]:
    """Return the command's own options, and the settings that its flags override."""
    words = list(sys.argv[1:] if argv is None else argv)
    # These names depend on the algorithm or the environment, so argparse cannot check them.
    named = {word.partition("=")[0] for word in words if word.startswith(sections)}
    for flag in sorted(named):
        _add(parser, flag, flag[2:], FieldInfo(description=argparse.SUPPRESS))
    options = parser.parse_args(words)
    overrides = {}
    for name, text in vars(options).items():
        if name.startswith("set:"):
            key = name.removeprefix("set:")
            structured = key not in _TEXT and text.startswith(("[", "{"))
            plain = text if key in _TEXT else parse_scalar(text)
            overrides[key] = parse_yaml(text, f"--{key}") if structured else plain
    if getattr(options, "resume", None) and options.config:
        raise RainError("--resume takes the settings from its folder. Leave out --config.")
    return options, overrides
