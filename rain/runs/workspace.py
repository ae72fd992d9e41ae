"""Output folders: naming them, holding them against other processes, and storing their config."""

import platform
import re
import uuid
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import metadata
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from rain.config.loading import load_config
from rain.config.run import Config
from rain.config.yaml_file import read_yaml, to_yaml
from rain.envs.factory import column_target
from rain.runs import requeue
from rain.runs.source import source_of
from rain.support.errors import RainError
from rain.support.files import write_text
from rain.support.user_code import LIVE
from rain.support.version import __version__

LOGS = Path("lightning_logs")
_PACKAGES = (
    "torch",
    "torchrl",
    "tensordict",
    "lightning",
    "numpy",
    "gymnasium",
    "climlab",
    "climt",
    "mlflow",
    "ray",
    "optuna",
)


def short_name(env: str) -> str:
    """Return an environment's id, or a user model's file name, in characters safe for paths."""
    return re.sub(r"[^\w.-]+", "-", Path(env.removeprefix(LIVE).replace(".py:", "-")).name)


def new_folder(config: Config, kind: str | None = None, prefix: str = "") -> Path:
    """Return the config's output folder, or create a fresh one under lightning_logs/.

    Its name is the `kind` of work, which is by default the algorithm, and then the problem's.
    """
    if config.out is not None:
        return Path(config.out).expanduser()
    kind = kind or short_name(config.algorithm.label).lower()
    for number in count():
        folder = LOGS / f"{prefix}{kind}_{short_name(config.env)}_{number}"
        LOGS.mkdir(exist_ok=True)
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


@contextmanager
def held(folder: Path) -> Iterator[None]:
    """Keep other processes out of a folder. The system lets go if this one dies."""
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except Timeout:
        raise RainError(
            f"Another process is working in {folder}. Wait for it, or stop it."
        ) from None
    except OSError as error:
        raise RainError(f"Cannot use {folder}: {error.strerror}. Choose another --out.") from error
    try:
        for leftover in folder.glob(".*.partial.*"):
            leftover.unlink()
        yield
    finally:
        lock.release()


def require_empty(folder: Path, resumable: bool = True) -> None:
    """Raise if writing here could overwrite anything."""
    if folder.is_dir() and any(path.name != ".lock" for path in folder.iterdir()):
        remedy = "Choose another --out"
        if resumable:
            remedy += f", or continue with --resume {folder}"
        raise RainError(
            f"{folder} already exists and is not empty, and RAIN never overwrites results. "
            f"{remedy}."
        )


def store_config(
    folder: Path,
    name: str,
    config: Config,
    with_tune: bool = False,
    keys: Container[str] | None = None,
    **notes: str | None,
) -> None:
    """Write the resolved config, its target and its provenance, so the folder stands alone.

    If `keys` are given, only those are written. Any `notes` are added to the provenance.
    """
    path = folder / name
    values = {key: x for key, x in config.as_dict(with_tune).items() if keys is None or key in keys}
    if config.observations is not None:
        from rain.models.column import LEVELS_HPA
        from rain.observations import write_target

        target = folder / "target.csv"
        if config.observations != str(target.resolve()):
            read = column_target(
                config.observations, config.latitude_band, config.observation_variable
            )
            write_target(target, LEVELS_HPA, read)
        values |= {"observations": target.name, "latitude_band": None, "observation_variable": None}
    values["provenance"] = provenance(path) if path.exists() else _new_provenance(config)
    values["provenance"]["folder"] = str(folder.resolve())  # from which a move can be followed
    values["provenance"] |= {name: note for name, note in notes.items() if note}
    write_text(path, to_yaml(values))


def _new_provenance(config: Config) -> dict[str, Any]:
    versions = {"rain": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    found = {"id": uuid.uuid4().hex, "logs": str(LOGS.resolve()), "versions": versions}
    found["source"] = source_of(config)
    if config.observations is not None:
        found["observations"] = config.model_dump(
            mode="json", include={"observations", "latitude_band", "observation_variable"}
        )
    return found


def provenance(path: Path) -> dict[str, Any]:
    """Return a stored config's record of where it came from."""
    found = read_yaml(path).get("provenance")
    if not isinstance(found, dict) or not {"id", "logs"} <= found.keys():
        raise RainError(f"{path} lacks the 'provenance' that RAIN stores. Use it with --config.")
    return found


def begun_before(config: Config, job: str | None, name: str) -> Path | None:
    """Return the folder in which a requeued job stored a config as `name`, if it got so far."""
    if not (job and requeue.is_requeued()):
        return None
    folders = [Path(config.out).expanduser()] if config.out else sorted(LOGS.glob("*"))
    for folder in folders:
        with suppress(RainError):
            if provenance(folder / name).get("job") == job:
                return folder
    return None


def config_to_resume(
    path: Path,
    overrides: Mapping[str, Any],
    changeable: set[str],
    unstored: Mapping[str, Any] | None = None,
) -> Config:
    """Return a stored config under overrides, refusing those that would mix two experiments.

    `unstored` has any keys that a config needs, and that this one was stored without.
    """
    if not path.is_file():
        raise RainError(f"There is nothing to resume in {path.parent}: it has no {path.name}.")
    needed = dict(unstored or {})
    stored = load_config(path, needed, recorded=True).as_dict(with_tune=True)
    for key, value in overrides.items():
        changed = load_config(path, needed | {key: value}, recorded=True).as_dict(with_tune=True)
        if "algorithm" in changeable:
            changed["algorithm"] = stored["algorithm"]
        if key not in changeable and changed != stored:
            flags = ", ".join(f"--{name.removeprefix('tune.')}" for name in sorted(changeable))
            raise RainError(f"'{key}' cannot change on resuming; only {flags} can. Start afresh.")
    config = load_config(path, needed | dict(overrides))
    settings = config.as_dict()["algorithm"]
    for key in sorted(type(config.algorithm).fixed_settings & settings.keys()):
        if settings[key] != stored["algorithm"].get(key, settings[key]):
            raise RainError(
                f"'algorithm.{key}' cannot change on resuming, since it shapes what the run has "
                f"stored. Begin a new run from its policy, with --start_from {path.parent}."
            )
    return config
