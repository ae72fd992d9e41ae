"""List the paths that a model offers for rain.Parameter, and say which of them act."""

from collections.abc import Sequence

from rain.config import flags
from rain.envs.factory import process_maker
from rain.simulators.python.path_listing import STEPS, list_path_effects
from rain.support.cli import Parser, run_command, table


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = Parser("paths", __doc__)
    parser.add_argument("model", metavar="MODEL", help="file.py:problem, file.py:build, or an id")
    flags.add_config_flags(parser, ["env_options"])
    options, overrides = flags.parse(parser, argv, sections=())
    paths = list_path_effects(process_maker(options.model, overrides.get("env_options", {})))
    rows = [("Path", "Mean value", "Shape", "Acts")]
    for path in sorted(paths, key=lambda each: not each["acts"]):
        shape = " x ".join(map(str, path["shape"]))
        acts = "yes" if path["acts"] else "no"
        rows.append((path["path"], f"{path['value']:z.4g}", shape, acts))
    print(table(rows))
    print(
        f"\nA path acts if a change of up to twice its size alters the state within {STEPS} steps."
    )


if __name__ == "__main__":
    run_command(main)
