"""Choose the device that a run trains on."""

import logging

import torch

from rain.config.run import Config
from rain.engine.cpp.compiler import find_compiler
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

#: Up to this many hidden weights for one seed, the compiled engine is preferred to a GPU.
MOST_WEIGHTS_ON_CPU = 400_000


def automatic_device(config: Config) -> tuple[str, str]:
    """Return the device for "auto", and the reason. A GPU cannot use the compiled engine."""
    settings = config.algorithm
    networks = 1 + settings.critic_count
    layers, width = settings.largest_network
    weights = networks * layers * width**2
    compiled = config.engine == "compiled" and find_compiler() is not None
    if compiled and weights <= MOST_WEIGHTS_ON_CPU:
        return "cpu", "the networks are small, and only a CPU has the compiled engine"
    if not torch.cuda.is_available():
        return "cpu", "there is no CUDA GPU"
    if compiled:
        return "cuda", "the networks are large"
    return "cuda", "the compiled engine is not in use"


def choose_device(config: Config) -> torch.device:
    """Return the config's device, if it exists."""
    if config.device == "auto":
        name, reason = automatic_device(config)
        logger.info("Device: %s (%s).", name, reason)
        return torch.device(name)
    device = torch.device(config.device)
    if device.type != "cpu":
        count = torch.cuda.device_count() if device.type == "cuda" else torch.mps.device_count()
        if (device.index or 0) >= count:
            raise RainError(
                f"torch finds no device '{config.device}' here. Use --device auto or --device cpu."
            )
    return device
