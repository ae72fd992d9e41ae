"""A Sphinx extension that writes the reference of commands and config keys from RAIN itself."""

import importlib
import io
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

from pydantic.fields import FieldInfo

from rain.__main__ import COMMANDS
from rain.config.hyperparameters import Hyperparameters
from rain.config.run import Config
from rain.config.shipped import SHIPPED
from rain.config.tune import Tune

_HELP_COLUMNS = "90"


def _help_of(command: str) -> str:
    printed = io.StringIO()
    main = importlib.import_module(f"rain.{command}").main
    with patch.dict(os.environ, COLUMNS=_HELP_COLUMNS), redirect_stdout(printed):  # noqa: SIM117
        with suppress(SystemExit):
            main(["--help"])
    return printed.getvalue()


def commands() -> Iterator[str]:
    """Yield a section for each command."""
    for command in COMMANDS:
        yield f"## rain {command}\n\n```text\n{_help_of(command)}```\n"


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return ""
    value = field.get_default(call_default_factory=True)
    if isinstance(value, bool):
        return f"`{str(value).lower()}`"
    if isinstance(value, tuple):
        return f"`{','.join(map(str, value))}`"
    if value is None or not isinstance(value, str | int | float):
        return ""
    return f"`{value}`"


def _table(fields: Mapping[str, FieldInfo]) -> str:
    lines = ["| Key | Default | Meaning |", "|---|---|---|"]
    for name, field in fields.items():
        meaning = re.sub(r"([|*<$\[])", r"\\\1", field.description or "")
        lines.append(f"| `{name}` | {_default(field)} | {meaning} |")
    return "\n".join(lines) + "\n"


def config_keys() -> Iterator[str]:
    """Yield a section for each part of a config, and one for each algorithm."""
    sections = ("algorithm", "tune")
    own = {name: field for name, field in Config.model_fields.items() if name not in sections}
    yield f"## The run\n\n{_table(own)}"
    yield f"## Under `tune`\n\n{_table(Tune.model_fields)}"
    shared = Hyperparameters.model_fields
    yield f"## Under `algorithm`\n\nEvery algorithm has these keys.\n\n{_table(shared)}"
    for algorithm, settings in SHIPPED.items():
        further = {
            name: field
            for name, field in settings.model_fields.items()
            if name != "name" and (name not in shared or field.default != shared[name].default)
        }
        page = f"../explanation/algorithms/{algorithm}.md"
        title = algorithm.upper()
        yield f"### {title}\n\n[{title}]({page}) adds or changes these.\n\n{_table(further)}"


def _write(app: Any) -> None:
    folder = Path(app.srcdir) / "_generated"
    folder.mkdir(exist_ok=True)
    for name, sections in ("commands", commands()), ("config", config_keys()):
        (folder / f"{name}.md").write_text("\n".join(sections), encoding="utf-8")


def _without_internal_arguments(
    app: Any, kind: str, name: str, value: Any, options: Any, signature: str, returns: str
) -> tuple[str, str] | None:
    """Leave out of a problem's signature the two arguments that RAIN fills in itself."""
    if name not in ("rain.Problem", "rain.Program"):
        return None
    return re.sub(r", (folders|sites)=(\(\)|[^,)]+)", "", signature), returns


def setup(app: Any) -> None:
    """Write the files before Sphinx reads the pages that include them."""
    app.connect("builder-inited", _write)
    app.connect("autodoc-process-signature", _without_internal_arguments)
