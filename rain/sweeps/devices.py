"""Under Ray, what a job reserves decides its device: Ray no longer hides the GPUs it does not."""

import logging
import os

from rain.config.run import Config

logger = logging.getLogger(__name__)

NO_GPU_FOUND = (
    "A job reserved a GPU, but torch finds none on its node, so it trains on the CPU. "
    "Install a CUDA build of torch, or set --gpus_per_trial 0."
)


def warn_of_unused_gpus(config: Config) -> None:
    """On the driver: say if the device and the reservation disagree."""
    reserved = config.tune.gpus_per_trial
    if reserved and config.device == "cpu":
        logger.warning("Trials reserve GPUs that --device cpu leaves idle. Set --gpus_per_trial 0.")
    if not reserved and config.device not in ("auto", "cpu"):
        logger.warning("Trials reserve no GPU, so they use the CPU. Give --gpus_per_trial.")


def worker_device(wanted: str, gpus: float) -> tuple[str, str]:
    """In a worker, before torch is imported: return its device, and any warning for the driver."""
    if not gpus:
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    if not gpus or wanted == "cpu":
        return "cpu", ""
    import torch

    # Ray shows a worker only its own GPU, so an index from the driver would mean nothing here.
    return ("cuda", "") if torch.cuda.is_available() else ("cpu", NO_GPU_FOUND)
