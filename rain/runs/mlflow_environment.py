"""Record the Python environment of a logged policy, in the files where MLflow looks for it.

MLflow's own model writer finds the requirements by loading the model in a second process, which
takes seconds. A policy's few requirements are known, so only their versions are looked up here.
"""

import json
import platform
from functools import cache
from importlib import metadata
from pathlib import Path

import yaml

from rain.support.version import __version__

# The libraries that load and run a policy. pip finds the rest from RAIN's own requirements.
_LIBRARIES = ("mlflow", "numpy", "gymnasium")
_REQUIREMENTS_FILE = "requirements.txt"
_VIRTUALENV_FILE = "python_env.yaml"
_CONDA_FILE = "conda.yaml"


@cache
def _requirements(needs_torch: bool) -> tuple[str, ...]:
    """Return pip requirements that pin RAIN and the libraries to their installed versions."""
    requirements = [f"rain-climate=={__version__}"]
    for library in (*_LIBRARIES, "torch") if needs_torch else _LIBRARIES:
        try:
            version = metadata.version(library)
        except metadata.PackageNotFoundError:
            requirements.append(library)
            continue
        public_version = version.partition("+")[0]  # PyPI has no local builds, such as "+mkl"
        requirements.append(f"{library}=={public_version}")
    return tuple(requirements)


def add_environment(model_folder: Path, needs_torch: bool = False) -> None:
    """Write the environment's files into a model's folder, and name them in its MLmodel file."""
    python = platform.python_version()
    requirements = list(_requirements(needs_torch))
    virtualenv = {
        "python": python,
        "build_dependencies": ["pip"],
        "dependencies": [f"-r {_REQUIREMENTS_FILE}"],
    }
    conda = {
        "name": "rain-policy",
        "channels": ["conda-forge"],
        "dependencies": [f"python={python}", "pip", {"pip": requirements}],
    }
    (model_folder / _REQUIREMENTS_FILE).write_text("\n".join(requirements) + "\n")
    (model_folder / _VIRTUALENV_FILE).write_text(yaml.safe_dump(virtualenv, sort_keys=False))
    (model_folder / _CONDA_FILE).write_text(yaml.safe_dump(conda, sort_keys=False))

    manifest_file = model_folder / "MLmodel"
    manifest = json.loads(manifest_file.read_text())
    flavour = manifest["flavors"]["python_function"]
    flavour["env"] = {"conda": _CONDA_FILE, "virtualenv": _VIRTUALENV_FILE}
    manifest_file.write_text(json.dumps(manifest, indent=2))
