"""Turn a policy into plain values and back, so that it can be stored without pickle."""

from dataclasses import astuple
from typing import Any

import numpy as np

from rain.policies.network import Network
from rain.policies.policy import Policy
from rain.rollouts.description import Variable

_NETWORK_FIELDS = ("sizes", "activation", "layer_norm")


def pack_policy(policy: Policy) -> dict[str, Any]:
    """Return a policy as arrays and plain values."""
    return {
        "network": {key: getattr(policy.network, key) for key in _NETWORK_FIELDS},
        "weights": policy.weights,
        "centre": policy.centre.copy(),
        "spread": policy.spread.copy(),
        "observations": [astuple(variable) for variable in policy.observations],
        "actions": [astuple(variable) for variable in policy.actions],
    }


def unpack_policy(packed: dict[str, Any]) -> Policy:
    """Return the policy that `pack_policy` stored. Its arrays and tuples may have become lists."""
    network = {**packed["network"], "sizes": tuple(packed["network"]["sizes"])}
    return Policy(
        network=Network(**network),
        weights={name: np.asarray(array) for name, array in packed["weights"].items()},
        centre=np.asarray(packed["centre"]),
        spread=np.asarray(packed["spread"]),
        observations=tuple(Variable(*fields) for fields in packed["observations"]),
        actions=tuple(Variable(*fields) for fields in packed["actions"]),
    )
