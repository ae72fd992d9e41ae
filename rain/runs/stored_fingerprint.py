"""Keep a problem's fingerprint in a folder, and notice when the problem is no longer that one."""

import math
from dataclasses import asdict, replace
from pathlib import Path

from rain.baselines.constant import BASELINES, default_return, read_baselines
from rain.baselines.fingerprint import Fingerprint, fingerprint_of
from rain.config.run import Config
from rain.support.errors import RainError
from rain.support.files import read_record, write_record, write_text

PROBLEM = "problem.json"
TARGET_REMARKS = "target.txt"
FORMAT = 2  # which added `continuing`, `remainder` and `from_trial`


def stored_problem(folder: Path) -> Fingerprint | None:
    """Return a folder's fingerprint. Those of release 0.1 have none."""
    if not (folder / PROBLEM).exists():
        return None
    return Fingerprint(**read_record(folder / PROBLEM, FORMAT))


def record_problem(folder: Path, config: Config) -> None:
    """Write the fingerprint, and how the target was matched, unless the folder has them."""
    if (folder / PROBLEM).exists():
        return
    with config.with_held_out_sites().make_model() as model:
        if remarks := model.description.remarks:
            write_text(folder / TARGET_REMARKS, "".join(f"{line}\n" for line in remarks))
    defaults = {site.name: site.defaults for site in model.description.sites if site.defaults}
    fingerprint = replace(fingerprint_of(config), site_defaults=defaults or None)
    write_record(folder / PROBLEM, FORMAT, asdict(fingerprint))


def problem_changes(folder: Path, config: Config, episodes: int | None = None) -> list[str]:
    """Say how a config's problem differs from the one that a folder's work was done on.

    `episodes` is the folder's own `eval_episodes`, if the config's is another.
    """
    if stored := stored_problem(folder):
        return fingerprint_of(config, like=stored).changes_since(stored)
    if not (folder / BASELINES).exists():
        return []
    # With no fingerprint, the return of default physics is the one thing left to go by.
    then = read_baselines(folder / BASELINES).default_return
    now = default_return(config, episodes or config.eval_episodes)
    if math.isclose(now, then, rel_tol=1e-5):
        return []
    return [f"default physics returns {now:.6g}, not {then:.6g}"]


def require_same_problem(folder: Path, config: Config, remedy: str) -> None:
    """Raise if the problem has changed."""
    if changes := problem_changes(folder, config):
        raise RainError(
            f"The problem is not the one that {folder} began with: {'; '.join(changes)}. {remedy}"
        )
