"""The `rain` command. `rain fit` is `python -m rain.fit`, and so on."""

import importlib
import sys
from collections.abc import Sequence
from pathlib import Path

from rain.support.cli import run_command
from rain.support.errors import unknown_name_error
from rain.support.version import __version__

COMMANDS = {
    "check": "set default physics beside its target, and warn of a misread one",
    "calibrate": "tune a model's constants, and say how sure they are",
    "fit": "train an agent",
    "evaluate": "play a run's policies beside their baselines",
    "verify": "say whether they are fit for a climate model",
    "distil": "fit a short formula to a local policy",
    "export": "write a policy, or the coupler for your own program",
    "report": "build a page from run folders",
    "paths": "list the parameters that a model offers",
    "tune": "search hyperparameters",
    "benchmark": "run the paper's experiments",
    "cache": "show or clear what is stored between commands",
}


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command that the first word names."""
    words = sys.argv[1:] if argv is None else argv
    name, *rest = words or ["--help"]
    if name == "--version":
        print(f"rain {__version__}")
    elif name in ("-h", "--help"):
        listing = "".join(f"  {command:<11}{text}\n" for command, text in COMMANDS.items())
        print(f"usage: rain COMMAND [options], or rain --version\n\n{listing}")
        print("`rain COMMAND --help` lists a command's options.")
    elif name in COMMANDS:
        importlib.import_module(f"rain.{name}").main(rest)
    else:
        raise unknown_name_error("command", name, COMMANDS)


def run() -> None:
    """Run as a program."""
    # As under `python -m`, so that --env module:Id finds a module in the working folder.
    sys.path.append(str(Path.cwd()))
    run_command(main)


if __name__ == "__main__":
    run()
