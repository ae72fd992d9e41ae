"""Build a checked config from a file and overrides, with one clear message for a mistake."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from rain.config.algorithms import algorithm_name, settings_class
from rain.config.hyperparameters import PRIORITISED, Hyperparameters, Recorded
from rain.config.model_time import decisions_in, is_model_time
from rain.config.network_choice import (
    ROLES,
    merged_choice,
    resolved_choice,
    resolved_code,
    supervised_choice,
)
from rain.config.relocation import follow_move
from rain.config.run import DEFAULT_STEPS, FORMAT, Config
from rain.config.shipped import SHIPPED
from rain.config.yaml_file import read_yaml
from rain.envs import registry
from rain.support import user_code
from rain.support.errors import RainError, unknown_name_error
from rain.support.files import require_format

ModelT = TypeVar("ModelT", bound=BaseModel)
#: Keys that hold keys of their own. An override replaces only those that it names.
_SECTIONS = ("algorithm", "tune", "env_options")
#: Keys that count steps, and so may be given in model time, such as "2 years".
STEP_COUNTS = ("steps", "eval_interval", "log_interval")
DEFAULT_ENV = "SimpleClimateBiasCorrection-v0"


def shipped_configs() -> dict[str, Path]:
    """Return the configs that come with RAIN: inside the package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "configs"
    if not folder.is_dir():
        folder = package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def find_config(name: str | Path) -> Path:
    """Return the file for a path or for the name of a shipped config."""
    path = Path(name).expanduser()
    if path.exists() and not path.is_dir():  # a file, or a pipe such as /dev/stdin
        return path
    shipped = shipped_configs()
    stem = path.name.removesuffix(".yaml").lower()
    if stem in shipped and path.parent in (Path(), Path("configs")):
        return shipped[stem]
    raise RainError(
        f"There is no config file {path}. {unknown_name_error('shipped config', stem, shipped)}"
    )


def validated(kind: type[ModelT], values: Any, prefix: str = "") -> ModelT:
    """Return checked settings, or raise a RainError about the first that is wrong.

    Args:
        kind: The class of the settings.
        values: Their values, by key.
        prefix: The section of a config that they belong to, for the message.
    """
    try:
        return kind.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        location = [part for part in first["loc"] if isinstance(part, str)]  # less list indices
        key = ".".join(prefix.split() + location)
        if first["type"] == "value_error":
            problem = first["msg"].removeprefix("Value error, ")
        elif first["type"] == "missing":
            problem = "it has no default, so give a value."
        else:
            problem = f"{first['msg'].replace('Input', 'it', 1)}, not {first['input']!r:.60}."
        raise RainError(f"{key}: {problem}" if key else problem) from None


def hyperparameters(given: Mapping[str, Any], recorded: bool = False) -> Hyperparameters:
    """Return the checked `algorithm` section of a config. `recorded` is as in `load_config`."""
    if given.get("name") is None:
        raise RainError("No algorithm is named. Pass --config tqc_scbc, or --algorithm auto.")
    name = algorithm_name(given["name"])
    kind = Recorded if recorded and name not in SHIPPED else settings_class(name)
    return validated(kind, {**given, "name": name}, "algorithm")


def _nested(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return settings with each dotted key, such as "algorithm.tau", moved into its section."""
    nested: dict[str, Any] = {}
    for key, value in given.items():
        section, _, name = (f"algorithm.{key}" if key in ROLES else str(key)).partition(".")
        if section not in _SECTIONS:
            nested[key] = str(value) if isinstance(value, Path) else value
            continue
        if name:
            entries = {name: value}
        elif section == "algorithm" and isinstance(value, str | type):
            entries = {"name": value}  # "algorithm: tqc" is short for "algorithm: {name: tqc}"
        else:
            entries = value or {}
        if not isinstance(entries, Mapping):
            raise RainError(
                f"'{section}' must hold indented 'key: value' lines, or {{key: value}}."
            )
        nested.setdefault(section, {})
        if repeated := nested[section].keys() & entries.keys():
            raise RainError(f"Duplicate key '{section}.{repeated.pop()}'. Keep one of the two.")
        nested[section] |= entries
    return nested


def _absolute(path: Any, folder: Path) -> str:
    """Return the absolute form of a path, or of a Run's, taking it as relative to `folder`."""
    text = str(getattr(path, "path", path))
    return str((folder / Path(text).expanduser()).resolve())


def _observation_paths(given: Any, folder: Path) -> str | list[str] | None:
    """Return absolute paths in the form that a config keeps: a list only if there are several."""
    if not isinstance(given, list | tuple):
        return _absolute(given, folder)
    paths = [_absolute(path, folder) for path in given]
    if len(paths) == 1:
        return paths[0]
    return paths or None


def _normalised(given: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Return settings with sections nested, names exact, and paths made absolute from `folder`."""
    values = _nested(given)
    if "env" in values:
        values["env"] = registry.resolve(values["env"], folder)
    if values.get("algorithm", {}).get("name") is not None:
        values["algorithm"]["name"] = algorithm_name(values["algorithm"]["name"], folder)
    start = values.get("start_from")
    if hasattr(start, "state_dict") or str(start).endswith((".pt", ".pth")):
        section = values.setdefault("algorithm", {})
        section["actor"] = supervised_choice(values.pop("start_from"), section.get("actor"))
    algorithm = values.get("algorithm", {})
    for role in algorithm.keys() & set(ROLES):
        algorithm[role] = resolved_choice(algorithm[role], folder, role)
    if algorithm.get("replay_buffer") not in (None, PRIORITISED):
        given = algorithm["replay_buffer"]
        algorithm["replay_buffer"] = resolved_code(given, folder, "replay_buffer", "make_buffer")
    if values.get("observations") is not None:
        values["observations"] = _observation_paths(values["observations"], folder)
    if values.get("start_from") is not None:
        values["start_from"] = _absolute(values["start_from"], folder)
    return values


def _require_known_keys(values: Mapping[str, Any]) -> None:
    """Raise if a key is misspelt, or stands inside or outside `algorithm` by mistake."""
    for key in values.keys() - Config.model_fields.keys():
        if any(key in kind.model_fields for kind in SHIPPED.values()):
            raise RainError(f"Unknown key {key!r}. Did you mean 'algorithm.{key}'?")
        raise unknown_name_error("key", key, Config.model_fields)
    if "preserve_response" in values.get("algorithm", {}):
        raise RainError(
            "Unknown key 'algorithm.preserve_response'. Did you mean 'preserve_response'?"
        )


def _check_observation_keys(config: Config) -> None:
    """Raise if a key about the RCE target is given where it would have no effect."""
    if config.observations is not None:
        registry.require_takes_observations(config.env)
        return
    for key in ("latitude_band", "observation_variable"):
        if getattr(config, key) is not None:
            raise RainError(f"'{key}' selects part of 'observations'. Give that file too.")


def load_config(
    source: str | Path | Mapping[str, Any] | None,
    overrides: Mapping[str, Any] | None = None,
    recorded: bool = False,
) -> Config:
    """Return a checked config. Keys may be dotted, as in "algorithm.batch_size".

    Args:
        source: A YAML file, the name of a shipped config, a mapping, or None for the defaults.
            Paths in a file are relative to that file.
        overrides: Settings that replace the source's. Their paths are relative to the working
            folder.
        recorded: Whether RAIN stored this config, and it is only to be read. The code of a user's
            own algorithm is then not run.
    """
    folder = Path()
    if isinstance(source, str | Path):
        path = find_config(source)
        source = read_yaml(path)
        folder = path.parent
    source = source or {}
    require_format(source.get("format", FORMAT), FORMAT, "This config")

    values = _normalised(source, folder)
    provenance = values.pop("provenance", None)  # which a run's own config.yaml adds
    if isinstance(provenance, Mapping):
        follow_move(values, provenance, folder.resolve())
    for key, value in _normalised(overrides or {}, Path()).items():
        if key == "algorithm":
            section = values.get(key, {})
            roles = {x: merged_choice(section.get(x), value[x]) for x in value.keys() & set(ROLES)}
            values[key] = section | value | roles
        elif key in _SECTIONS:
            values[key] = values.get(key, {}) | value
        else:
            values[key] = value
    _require_known_keys(values)

    if options := values.get("env_options"):
        # An override of null removes an option that the source gave.
        values["env_options"] = {key: value for key, value in options.items() if value is not None}
    values.setdefault("env", DEFAULT_ENV)
    built_in_env = registry.BUILT_IN.get(values["env"])
    values.setdefault("steps", built_in_env.steps if built_in_env else DEFAULT_STEPS)
    algorithm = values.get("algorithm", {})
    if algorithm.get("name") is None and user_code.is_reference(values["env"]):
        algorithm = algorithm | {"name": "auto"}
    values["algorithm"] = hyperparameters(algorithm, recorded)

    # Only the model can turn a model time into steps, and only a config can make the model. So
    # the config is first checked with 1 in place of each model time.
    model_times = {key: values[key] for key in STEP_COUNTS if is_model_time(values.get(key))}
    config = validated(Config, values | dict.fromkeys(model_times, 1))
    _check_observation_keys(config)
    if isinstance(provenance, Mapping) and user_code.is_reference(config.env):
        release = str(provenance.get("versions", {}).get("rain", ""))
        config._is_from_before_transforms = release.startswith(("0.1.", "0.2.", "0.3."))
    if not model_times:
        return config
    with config.make_model() as model:
        steps = {key: decisions_in(time, model.description) for key, time in model_times.items()}
    return validated(Config, values | steps)
