"""Turn a policy into plain values and back, so that it can be stored without pickle."""

from dataclasses import asdict, astuple
from typing import Any

import numpy as np

from rain.policies.network import Network
from rain.policies.policy import Policy
from rain.rollouts.description import Variable

_NETWORK_FIELDS = ("sizes", "activation", "layer_norm")


def pack_policy(policy: Policy) -> dict[str, Any]:
    """Return a policy as arrays and plain values."""
    network = asdict(policy.network)
    if isinstance(policy.network, Network):
        network = {key: network[key] for key in _NETWORK_FIELDS}
    return {
        "network": network,
        "weights": {name: np.asarray(array) for name, array in policy.weights.items()},
        "centre": policy.centre.copy(),
        "spread": policy.spread.copy(),
        "observations": [astuple(variable) for variable in policy.observations],
        "actions": [astuple(variable) for variable in policy.actions],
    }


def _kind_and_network(packed: dict[str, Any]) -> tuple[type[Policy], Any]:
    if "activation" in packed:
        return Policy, Network(**{**packed, "sizes": tuple(packed["sizes"])})
    from rain.policies.modules.graph import Graph
    from rain.policies.modules.making import Unrecorded
    from rain.policies.modules.policy import ModulePolicy

    return ModulePolicy, Graph(**packed) if "operations" in packed else Unrecorded(**packed)


def unpack_policy(packed: dict[str, Any]) -> Policy:
    """Return the policy that `pack_policy` stored. Its arrays and tuples may have become lists."""
    kind, network = _kind_and_network(packed["network"])
    return kind(
        network=network,
        weights={name: np.asarray(array) for name, array in packed["weights"].items()},
        centre=np.asarray(packed["centre"]),
        spread=np.asarray(packed["spread"]),
        observations=tuple(Variable(*fields) for fields in packed["observations"]),
        actions=tuple(Variable(*fields) for fields in packed["actions"]),
    )
