"""Note which code began a run: the program, and the commits of the user's project and of RAIN."""

import subprocess
import sys
from pathlib import Path

from rain.config.run import Config

_PATIENCE_SECONDS = 5


def _commit(folder: Path) -> str | None:
    """Return the commit of the repository that holds a folder, with "-dirty" if it is edited."""
    describe = ["describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    command = ["git", "-c", "core.fsmonitor=false", "--no-optional-locks", *describe]
    try:
        done = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, timeout=_PATIENCE_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    return done.stdout.strip() or None


def source_of(config: Config) -> dict[str, str]:
    """Return the "program", and any "commit" and "rain_commit"."""
    model_file = Path(config.env.rpartition(":")[0])
    checkout = Path(__file__).parents[2]
    program = Path(sys.argv[0]) if sys.argv else Path()
    found = {
        "program": f"rain.{program.stem}" if program.parent == checkout / "rain" else program.name,
        "commit": _commit(model_file.parent if model_file.is_file() else Path.cwd()),
        "rain_commit": _commit(checkout) if (checkout / ".git").exists() else None,
    }
    return {key: value for key, value in found.items() if value}
