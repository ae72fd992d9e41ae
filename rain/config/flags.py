"""Give each setting of a config a command-line flag, and read those flags back as overrides."""

import argparse
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from pydantic.fields import FieldInfo

from rain.config.algorithms import built_in
from rain.config.run import Config
from rain.config.shipped import SHIPPED
from rain.config.tune import Tune
from rain.config.yaml_file import parse_scalar, parse_yaml
from rain.support.cli import Parser
from rain.support.errors import RainError

#: Settings that stay text, even if the value looks like a number or like true or false.
_TEXT_KEYS = (
    "env",
    "out",
    "observations",
    "observation_variable",
    "device",
    "start_from",
    "algorithm.name",
)
#: In argparse's results, this prefix tells a config's settings from the command's own options.
_SETTING_PREFIX = "set:"
_HELP_WIDTH = 100
_HELP_INDENT = " " * 28


def _add_flag(parser: Any, flag: str, key: str, field: FieldInfo) -> None:
    """Add a flag that overrides the config's `key`, to a parser or to a group of its flags."""
    help_text = str(field.description)
    has_default = not field.is_required() and field.default not in (None, {})
    if has_default and key != "seeds":  # whose default is a tuple, which no user would type
        help_text += f" (default: {field.default})"
    value_options = {}
    if field.annotation is bool:
        value_options = {"nargs": "?", "const": "true"}  # the bare flag means true
    elif key == "observations":
        value_options = {"nargs": "+"}
    parser.add_argument(
        flag,
        dest=_SETTING_PREFIX + key,
        metavar="VALUE",
        default=argparse.SUPPRESS,  # so that a flag which is not given overrides nothing
        help=help_text,
        **value_options,
    )


def add_config_flags(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    """Add a flag for each of these top-level settings."""
    for name in names:
        _add_flag(parser, f"--{name}", name, Config.model_fields[name])


def add_model_flags(parser: argparse.ArgumentParser) -> None:
    """Add the flags of a command that runs a user's model many times."""
    parser.add_argument(
        "--dry-run",
        "--dry_run",
        action="store_true",
        help="only estimate the cost: how many times your model's program would be started, and "
        "for how long it would run",
    )
    parser.add_argument(
        "--address",
        help="address of a running Ray cluster on whose nodes to run the copies of the model: "
        "host:port, or auto to find it",
    )


def add_tune_flags(parser: argparse.ArgumentParser) -> None:
    """Add a flag for each setting of a hyperparameter search, and the cluster's address."""
    group = parser.add_argument_group("search")
    group.add_argument(
        "--address",
        help="address of a running Ray cluster on whose nodes to run the trials: host:port, or "
        "auto to find it (default: use this machine alone)",
    )
    for name, field in Tune.model_fields.items():
        _add_flag(group, f"--{name}", f"tune.{name}", field)


def _hyperparameter_help() -> str:
    """Return the list of hyperparameters that ends `--help`.

    Algorithms share an entry where a setting has the same meaning and default in each.
    """
    algorithms_by_entry: dict[tuple[str, str, str], list[str]] = {}
    for algorithm, settings in SHIPPED.items():
        for name, field in settings.model_fields.items():
            if name != "name":  # which is --algorithm itself
                entry = name, str(field.description), str(field.default)
                algorithms_by_entry.setdefault(entry, []).append(algorithm)

    lines = ["settings of the learning algorithm, each given as --algorithm.NAME VALUE:"]
    for (name, meaning, default), algorithms in sorted(algorithms_by_entry.items()):
        taken_by = "all algorithms" if len(algorithms) == len(SHIPPED) else ", ".join(algorithms)
        # Parser.error looks for a name after two spaces, to suggest its --algorithm. flag.
        heading = f"  {name} ".ljust(len(_HELP_INDENT))
        text = f"{heading}{meaning} (default: {default}; for {taken_by})"
        lines.append(textwrap.fill(text, _HELP_WIDTH, subsequent_indent=_HELP_INDENT))
    return "\n".join(lines)


def config_parser(command: str, description: str | None) -> Parser:
    """Return a parser with the flags that `rain fit` and `rain tune` share."""
    parser = Parser(command, description, _hyperparameter_help())
    parser.add_argument(
        "--config",
        help="a YAML file of settings, or the name of one that comes with RAIN, such as tqc_scbc; "
        "other flags override it",
    )
    parser.add_argument(
        "--resume",
        metavar="DIR",
        help="continue the work that is saved in this folder, with the settings saved there",
    )
    parser.add_argument(
        "--print_config",
        action="store_true",
        help="only print the settings that would be used, as YAML",
    )
    algorithm_help = (
        f"the learning algorithm: {', '.join(built_in())}, or your own as file.py:MyAlgorithm"
    )
    _add_flag(parser, "--algorithm", "algorithm.name", FieldInfo(description=algorithm_help))
    names = [name for name in Config.model_fields if name not in ("format", "algorithm", "tune")]
    add_config_flags(parser, names)
    return parser


def _flag_value(key: str, text: Any) -> Any:
    """Return the value that a flag's text stands for. A list or a mapping is written as YAML."""
    if key in _TEXT_KEYS:
        return text
    if text.startswith(("[", "{")):
        return parse_yaml(text, f"--{key}")
    return parse_scalar(text)


def parse(
    parser: Parser,
    argv: Sequence[str] | None,
    sections: tuple[str, ...] = ("--algorithm.", "--env_options."),
) -> tuple[argparse.Namespace, dict[str, Any]]:
    """Read a command line.

    Args:
        parser: The command's parser.
        argv: The words after the command's name, or None for those of this process.
        sections: Any flag that starts with one of these is accepted. The valid names depend on the
            algorithm or the environment, so they are checked when the config is loaded.

    Returns:
        The command's own options, and the settings that its flags override, by dotted key.
    """
    words = list(sys.argv[1:] if argv is None else argv)
    section_flags = {word.partition("=")[0] for word in words if word.startswith(sections)}
    for flag in sorted(section_flags):
        _add_flag(parser, flag, flag.removeprefix("--"), FieldInfo(description=argparse.SUPPRESS))
    options = parser.parse_args(words)

    overrides = {}
    for name, text in vars(options).items():
        if name.startswith(_SETTING_PREFIX):
            key = name.removeprefix(_SETTING_PREFIX)
            overrides[key] = _flag_value(key, text)
    if getattr(options, "resume", None) and options.config:
        raise RainError("--resume takes the settings from its folder. Leave out --config.")
    return options, overrides
