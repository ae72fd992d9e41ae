"""Choose the device of a job that runs under Ray.

A job uses a GPU only if it has reserved one. Ray does not hide the GPUs from a job that reserves
none, so that is done here.
"""

import logging
import os

from rain.config.run import Config

logger = logging.getLogger(__name__)

NO_GPU_FOUND = (
    "A job reserved a GPU, but torch finds none on its node, so it trains on the CPU. "
    "Install a CUDA build of torch, or set --gpus_per_trial 0."
)


def warn_of_unused_gpus(config: Config) -> None:
    """Warn if the config's device and the GPUs that its trials reserve do not agree."""
    reserved = config.tune.gpus_per_trial
    if reserved and config.device == "cpu":
        logger.warning("Trials reserve GPUs that --device cpu leaves idle. Set --gpus_per_trial 0.")
    if not reserved and config.device not in ("auto", "cpu"):
        logger.warning("Trials reserve no GPU, so they use the CPU. Give --gpus_per_trial.")


def worker_device(wanted: str, gpus: float) -> tuple[str, str]:
    """Choose a Ray worker's device. Call this before the worker imports torch.

    Args:
        wanted: The device in the config.
        gpus: The number of GPUs that the job has reserved, which may be a fraction.

    Returns:
        The device, and a warning for the driver to show, which is empty if all is well.
    """
    if not gpus:
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    if not gpus or wanted == "cpu":
        return "cpu", ""
    import torch

    # Ray shows a worker only its own GPU, so an index from the driver would mean nothing here.
    if torch.cuda.is_available():
        return "cuda", ""
    return "cpu", NO_GPU_FOUND
