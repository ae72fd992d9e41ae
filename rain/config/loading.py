"""Build a checked config from a file and overrides, with one clear message for a mistake."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from rain.config.hyperparameters import ALGORITHMS, Hyperparameters, algorithm_name
from rain.config.run import DEFAULT_STEPS, FORMAT, Config
from rain.config.yaml_file import read_yaml
from rain.envs import registry
from rain.support.errors import RainError, unknown
from rain.support.files import require_format

ModelT = TypeVar("ModelT", bound=BaseModel)
DEFAULT_ENV = "SimpleClimateBiasCorrection-v0"


def shipped_configs() -> dict[str, Path]:
    """Return the configs that come with RAIN: inside the package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_config(name: str | Path) -> Path:
    """Return the file for a path or for the name of a shipped config."""
    path, shipped = Path(name).expanduser(), shipped_configs()
    if path.is_file() or (path.exists() and not path.is_dir()):
        return path
    stem = path.name.removesuffix(".yaml").lower()
    if stem in shipped and path.parent in (Path(), Path("configs")):
        return shipped[stem]
    raise RainError(f"There is no config file {path}. {unknown('shipped config', stem, shipped)}")


def validated(kind: type[ModelT], values: Any, prefix: str = "") -> ModelT:
    """Return checked settings, or raise an error about the first that is wrong."""
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        key = ".".join([*prefix.split(), *(p for p in first["loc"] if isinstance(p, str))])
        if first["type"] == "value_error":
            problem = first["msg"].removeprefix("Value error, ")
        else:
            problem = f"{first['msg'].replace('Input', 'it', 1)}, not {first['input']!r:.60}."
        raise RainError(f"{key}: {problem}" if key else problem) from None


def hyperparameters(given: Mapping[str, Any]) -> Hyperparameters:
    """Return the checked hyperparameters of the algorithm that `given` names."""
    if given.get("name") is None:
        raise RainError("No algorithm is named. Pass --config tqc_scbc, or --algorithm tqc.")
    name = algorithm_name(given["name"])
    return validated(ALGORITHMS[name], {**given, "name": name}, "algorithm")


def _normalised(given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Nest dotted keys, and make paths absolute, taking them as relative to `folder`."""
    nested: dict[str, Any] = {}
    for key, value in given.items():
        section, _, name = str(key).partition(".")
        if section not in ("algorithm", "tune"):
            nested[key] = str(value) if isinstance(value, Path) else value
            continue
        part = {name: value} if name else {"name": value} if isinstance(value, str) else value or {}
        if not isinstance(part, Mapping):
            raise RainError(f"'{section}' must hold indented 'key: value' lines.")
        if repeated := nested.setdefault(section, {}).keys() & part.keys():
            raise RainError(f"Duplicate key '{section}.{repeated.pop()}'. Keep one of the two.")
        nested[section] |= part
    if "env" in nested:
        nested["env"] = registry.resolve(str(nested["env"]), folder)
    if nested.get("observations") is not None:
        nested["observations"] = str(
            (folder / Path(str(nested["observations"])).expanduser()).resolve()
        )
    return nested


def load_config(
    source: str | Path | Mapping[str, Any] | None, overrides: Mapping[str, Any] | None = None
) -> Config:
    """Return the config of a file, a shipped name or a mapping. Keys may be dotted."""
    folder = Path()
    if isinstance(source, str | Path):
        path = find_config(source)
        source, folder = read_yaml(path), path.parent
    require_format((source or {}).get("format", FORMAT), FORMAT, "This config")
    values, changes = _normalised(source or {}, folder), _normalised(overrides or {}, Path())
    values.pop("provenance", None)  # what a run's own config.yaml adds
    for key, value in changes.items():
        values[key] = values.get(key, {}) | value if key in ("algorithm", "tune") else value
    for key in values.keys() - Config.model_fields.keys():
        if any(key in kind.model_fields for kind in ALGORITHMS.values()):
            raise RainError(f"Unknown key {key!r}. Did you mean 'algorithm.{key}'?")
        raise unknown("key", key, Config.model_fields)
    entry = registry.BUILT_IN.get(values.setdefault("env", DEFAULT_ENV))
    values.setdefault("steps", entry.steps if entry else DEFAULT_STEPS)
    values["algorithm"] = hyperparameters(values.get("algorithm", {}))
    config = validated(Config, values)
    if config.observations is not None:
        registry.require_takes_observations(config.env)
    elif config.latitude_band is not None:
        raise RainError("'latitude_band' selects part of 'observations'. Give that file too.")
    return config
