"""Send a run's settings to the loggers of a Lightning Trainer.

Lightning can do this itself, but MLflow would then stop the training with an error in two ordinary
cases: when a scenario has a name such as "+4K", and when a run is extended to more `steps`.
"""

import logging
import re
from collections.abc import Mapping
from typing import Any

from lightning import Trainer
from lightning.pytorch.loggers import MLFlowLogger

logger = logging.getLogger(__name__)

_REFUSED_BY_MLFLOW = re.compile(r"[^\w.\- ]")  # in one part of a parameter's name
_LONGEST_VALUE = 250  # characters; Lightning cuts a value to this length for MLflow


def log_hyperparameters(trainer: Trainer, settings: Mapping[str, Any]) -> None:
    """Give nested settings to each of a Trainer's loggers, unless the Trainer says not to."""
    if not trainer.enable_autolog_hparams:
        return
    for destination in trainer.loggers:
        if isinstance(destination, MLFlowLogger):
            _log_to_mlflow(destination, settings)
        else:
            destination.log_hyperparams(dict(settings))


def _log_to_mlflow(destination: MLFlowLogger, settings: Mapping[str, Any]) -> None:
    """Log the parameters that the MLflow run lacks. MLflow never lets one change its value."""
    logged = destination.experiment.get_run(destination.run_id).data.params
    new = {}
    changed = []
    for name, value in _mlflow_parameters(settings).items():
        if name not in logged:
            new[name] = value
        elif logged[name] != value:
            changed.append(f"{name}={logged[name]} (now {value})")
    destination.log_hyperparams(new)
    if changed:
        logger.warning(
            "MLflow cannot change a parameter, so its run keeps %s. To record the new settings, "
            "use a new MLFlowLogger.",
            ", ".join(changed),
        )


def _mlflow_parameters(settings: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """Flatten nested settings into text, under names such as "algorithm/gamma"."""
    parameters = {}
    for key, value in settings.items():
        name = prefix + _REFUSED_BY_MLFLOW.sub("_", key)
        if isinstance(value, Mapping):
            parameters.update(_mlflow_parameters(value, f"{name}/"))
        else:
            parameters[name] = str(value)[:_LONGEST_VALUE]
    return parameters
