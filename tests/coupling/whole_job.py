"""Fit and verify both problems of slabs.py. The arguments are FOLDER [--address HOST:PORT]."""

import os
import sys
from pathlib import Path

from rain import fit, verify

PROBLEMS = ("program", "in_python")


def main(folder, *address):
    os.environ["RAIN_CACHE_DIR"] = str(Path(f"{folder}-cache").resolve())
    for name in PROBLEMS:
        out = f"{folder}/{name}"
        settings = f"--algorithm dpg --steps 60 --seeds 1-2 --episode_budget 8 --out {out}"
        fit.main(["--env", f"slabs.py:{name}", *settings.split(), *address])
        verify.main([out, "--length", "120", *address])


if __name__ == "__main__":
    main(*sys.argv[1:])
