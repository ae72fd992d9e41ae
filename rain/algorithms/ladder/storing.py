"""Turn a climb's progress into arrays and plain values, and back."""

from dataclasses import astuple
from typing import Any

import numpy as np

from rain.algorithms.common.safety import Safety
from rain.algorithms.ladder.climb import Progress, Trial
from rain.algorithms.ladder.forecast import Tried
from rain.algorithms.ladder.lagged_response import LaggedResponse
from rain.algorithms.ladder.recording import Outcome, Recording
from rain.policies.packing import pack_policy, unpack_policy
from rain.policies.policy import Policy
from rain.scoring.plans import Plan
from rain.support.arrays import converted


def packed(progress: Progress) -> dict[str, Any]:
    """Return a copy that a checkpoint can hold."""
    values = vars(progress) | {"plan": astuple(progress.plan), "safety": astuple(progress.safety)}
    values = converted(values, Policy, pack_policy)
    values = converted(values, np.generic, np.generic.item)
    return converted(values, np.ndarray, np.array)


def unpacked(saved: dict[str, Any]) -> Progress:
    """Return the progress that `packed` described."""
    now = Progress(**converted(saved, np.ndarray, np.array))
    now.plan = Plan(*saved["plan"])
    now.safety = Safety(*saved["safety"])
    now.tried = [
        Tried(unpack_policy(policy), weather, Outcome(*outcome))
        for policy, weather, outcome in saved["tried"]
    ]
    now.contest = {rung: each and Outcome(*each) for rung, each in saved["contest"].items()}
    if saved["trial"]:
        trial = Trial(*saved["trial"])
        now.trial = trial._replace(policy=unpack_policy(trial.policy))  # type: ignore[arg-type]
    if saved["refitted"]:
        now.refitted = unpack_policy(saved["refitted"])
    if saved["present"]:
        present = Recording(*saved["present"])
        now.present = present._replace(outcome=Outcome(*present.outcome))
    if saved["response"]:
        now.response = LaggedResponse(*saved["response"])
    return now
