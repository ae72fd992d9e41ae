"""Test how a trial's device follows from the GPUs that it reserves."""

import os

import pytest
import torch

from rain.sweeps.devices import warn_of_unused_gpus, worker_device
from tests.helpers import small


@pytest.mark.parametrize(
    ("wanted", "gpus", "present", "device", "visible", "warns"),
    [
        ("auto", 0, True, "cpu", "", False),
        ("cuda", 0, True, "cpu", "", False),
        ("auto", 0.25, True, "cuda", "3", False),
        ("cuda:3", 1, True, "cuda", "3", False),
        ("cpu", 1, True, "cpu", "3", False),
        ("auto", 1, False, "cpu", "3", True),
    ],
)
def test_a_trial_uses_a_gpu_only_if_it_reserves_one(
    wanted, gpus, present, device, visible, warns, monkeypatch
):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: present)
    found, warning = worker_device(wanted, gpus)
    assert found == device
    assert os.environ["CUDA_VISIBLE_DEVICES"] == visible
    assert bool(warning) == warns


@pytest.mark.parametrize(
    ("device", "gpus", "count"), [("auto", 0, 0), ("cuda", 0, 1), ("cpu", 1, 1)]
)
def test_a_device_at_odds_with_the_reservation_brings_a_warning(device, gpus, count, caplog):
    warn_of_unused_gpus(small("dpg", device=device, tune={"gpus_per_trial": gpus}))
    assert len(caplog.messages) == count
