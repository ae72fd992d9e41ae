"""Build a checked config from a file and overrides, with one clear message for a mistake."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from rain.config.algorithms import algorithm_name, settings_class
from rain.config.hyperparameters import SHIPPED, Hyperparameters, Recorded
from rain.config.model_time import decisions_in, is_model_time
from rain.config.run import DEFAULT_STEPS, FORMAT, Config
from rain.config.yaml_file import read_yaml
from rain.envs import registry
from rain.support.errors import RainError, unknown
from rain.support.files import require_format

ModelT = TypeVar("ModelT", bound=BaseModel)
_SECTIONS = ("algorithm", "tune", "env_options")  # whose keys are overridden one by one
_LENGTHS = ("steps", "eval_interval", "log_interval")  # which may be given in model time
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
        elif first["type"] == "missing":
            problem = "it has no default, so give a value."
        else:
            problem = f"{first['msg'].replace('Input', 'it', 1)}, not {first['input']!r:.60}."
        raise RainError(f"{key}: {problem}" if key else problem) from None


def hyperparameters(given: Mapping[str, Any], recorded: bool = False) -> Hyperparameters:
    """Return the checked hyperparameters of the algorithm that `given` names."""
    if given.get("name") is None:
        raise RainError("No algorithm is named. Pass --config tqc_scbc, or --algorithm tqc.")
    name = algorithm_name(given["name"])
    kind = Recorded if recorded and name not in SHIPPED else settings_class(name)
    return validated(kind, {**given, "name": name}, "algorithm")


def _absolute(path: Any, folder: Path) -> str:
    text = str(getattr(path, "path", path))  # a Run has one
    return str((folder / Path(text).expanduser()).resolve())


def _normalised(given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Nest dotted keys, and make paths absolute, taking them as relative to `folder`."""
    nested: dict[str, Any] = {}
    for key, value in given.items():
        section, _, name = str(key).partition(".")
        if section not in _SECTIONS:
            nested[key] = str(value) if isinstance(value, Path) else value
            continue
        named = section == "algorithm" and isinstance(value, str | type)
        part = {name: value} if name else {"name": value} if named else value or {}
        if not isinstance(part, Mapping):
            raise RainError(
                f"'{section}' must hold indented 'key: value' lines, or {{key: value}}."
            )
        if repeated := nested.setdefault(section, {}).keys() & part.keys():
            raise RainError(f"Duplicate key '{section}.{repeated.pop()}'. Keep one of the two.")
        nested[section] |= part
    if "env" in nested:
        nested["env"] = registry.resolve(nested["env"], folder)
    if nested.get("algorithm", {}).get("name") is not None:
        nested["algorithm"]["name"] = algorithm_name(nested["algorithm"]["name"], folder)
    for key in ("observations", "start_from"):
        if (path := nested.get(key)) is not None:
            several = key == "observations" and isinstance(path, list | tuple)
            paths = [_absolute(each, folder) for each in (path if several else [path])]
            nested[key] = paths[0] if len(paths) == 1 else paths or None
    return nested


def load_config(
    source: str | Path | Mapping[str, Any] | None,
    overrides: Mapping[str, Any] | None = None,
    recorded: bool = False,
) -> Config:
    """Return the config of a file, a shipped name or a mapping. Keys may be dotted.

    A `recorded` config is one that RAIN stored, and is only to be read: no user's code runs.
    """
    folder = Path()
    if isinstance(source, str | Path):
        path = find_config(source)
        source, folder = read_yaml(path), path.parent
    require_format((source or {}).get("format", FORMAT), FORMAT, "This config")
    values, changes = _normalised(source or {}, folder), _normalised(overrides or {}, Path())
    values.pop("provenance", None)  # what a run's own config.yaml adds
    for key, value in changes.items():
        values[key] = values.get(key, {}) | value if key in _SECTIONS else value
    for key in values.keys() - Config.model_fields.keys():
        if any(key in kind.model_fields for kind in SHIPPED.values()):
            raise RainError(f"Unknown key {key!r}. Did you mean 'algorithm.{key}'?")
        raise unknown("key", key, Config.model_fields)
    if options := values.get("env_options"):  # null takes an option back
        values["env_options"] = {key: v for key, v in options.items() if v is not None}
    entry = registry.BUILT_IN.get(values.setdefault("env", DEFAULT_ENV))
    values.setdefault("steps", entry.steps if entry else DEFAULT_STEPS)
    if "preserve_response" in values.get("algorithm", {}):
        raise RainError(
            "Unknown key 'algorithm.preserve_response'. Did you mean 'preserve_response'?"
        )
    values["algorithm"] = hyperparameters(values.get("algorithm", {}), recorded)
    times = {key: values[key] for key in _LENGTHS if is_model_time(values.get(key))}
    config = validated(Config, values | dict.fromkeys(times, 1))
    if config.observations is not None:
        registry.require_takes_observations(config.env)
    for key in ("latitude_band", "observation_variable"):
        if config.observations is None and getattr(config, key) is not None:
            raise RainError(f"'{key}' selects part of 'observations'. Give that file too.")
    if not times:
        return config
    with config.make_model() as model:
        steps = {key: decisions_in(time, model.description) for key, time in times.items()}
    return validated(Config, values | steps)
