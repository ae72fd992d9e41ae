"""Make the modules that a config chooses, and check any module before it is trained."""

import copy
import math
import zlib
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from rain.algorithms.modules.network import ModuleNetwork
from rain.algorithms.modules.recurrent import Recurrent
from rain.config.network_choice import NetworkChoice
from rain.engine.functional import seeded
from rain.policies.modules.calling import Calling, memory_size
from rain.policies.modules.making import made
from rain.policies.modules.slots import in_modes
from rain.policies.network import Network
from rain.support import user_code
from rain.support.errors import RainError

CPU = torch.device("cpu")
FIRST_STD = 0.1  # of a Gaussian whose module gives only the mean
ANY_WIDTH = 0  # in place of a number of outputs


def _load_weights(module: nn.Module, file: str) -> None:
    try:
        weights = torch.load(Path(file), map_location="cpu", weights_only=True)
    except FileNotFoundError:
        raise RainError(f"There is no file of weights {file}. Correct the path.") from None
    except Exception as error:
        raise RainError(
            f"{file} is not a state_dict. Write it with torch.save(network.state_dict(), file)."
        ) from error
    with user_code.reporting_failure(f"Loading {file} into {type(module).__name__}"):
        module.load_state_dict(weights)


def members_from(module: nn.Module, ensemble: tuple[int, ...]) -> list[nn.Module]:
    """Return an ensemble that begins with a module. Equal members would never come to differ."""
    if isinstance(module, nn.ModuleList):
        return list(module)
    members = [module]
    for _ in range(1, math.prod(ensemble)):
        members.append(copy.deepcopy(module))
        for part in members[-1].modules():
            is_trained = any(x.requires_grad for x in part.parameters(recurse=False))
            if is_trained and hasattr(part, "reset_parameters"):
                part.reset_parameters()  # type: ignore[operator]
    return members


def seeded_for(seed: int, purpose: str) -> AbstractContextManager[None]:
    """Return a context in which torch draws one seed's starting weights."""
    return seeded(zlib.crc32(f"{seed} {purpose}".encode()), CPU)


def chosen_modules(
    role: str, choice: NetworkChoice, usual: Network, seeds: Sequence[int], output_gain: float
) -> list[list[nn.Module]]:
    """Return each seed's modules for a role, such as "actor", in place of the usual network."""
    count = math.prod(usual.ensemble)
    maker = choice.module and user_code.load(choice.module, f"algorithm.{role}", "network")
    copies: list[list[nn.Module]] = []
    for seed in seeds:
        with seeded_for(seed, role):
            if choice.memory:
                copies.append([Recurrent(choice.memory, usual, output_gain)])
                continue
            members = [made(maker, usual.sizes[0], usual.sizes[-1], role) for _ in range(count)]
            if choice.weights:
                _load_weights(members[0], choice.weights)
            if choice.weights or isinstance(maker, nn.Module):
                members = members_from(members[0], usual.ensemble)
            copies.append(members)
    return copies


def _probe(rows: int, inputs: int) -> Tensor:
    return torch.randn(rows, inputs, generator=torch.Generator().manual_seed(0))


def _ends_in_tanh(values: Tensor) -> bool:
    node = values.grad_fn
    while node and node.name().startswith(("View", "Squeeze", "Unsqueeze", "Reshape")):
        node = node.next_functions[0][0]
    return node is not None and node.name() == "TanhBackward0"


def _examined(role: str, module: nn.Module, calling: Calling, inputs: int) -> tuple[Tensor, bool]:
    """Return a module's outputs for a batch, and whether they already lie in [-1, 1]."""
    name = f"The {role}, {type(module).__name__},"
    x = _probe(3, inputs + memory_size(module)).requires_grad_()
    with (
        user_code.reporting_failure(f"{name} given a batch of {inputs} inputs,"),
        in_modes(dict.fromkeys(module.modules(), False)),
        torch.enable_grad(),
    ):
        values, _ = calling.raw(module, x)
    if values.requires_grad and values.ndim == 2 and len(values) == len(x):
        (slopes,) = torch.autograd.grad(values[1].sum(), x, allow_unused=True)
        if slopes is not None and (slopes[[0, 2]].abs() > 0).any():
            raise RainError(
                f"{name} mixes the rows of a batch, which are unrelated samples. For a recurrent "
                "network, set self.memory_size, and write forward(observation, memory) to return "
                "(output, memory)."
            )
    keys = getattr(module, "out_keys", ())
    is_action = "action" in keys and "scale" not in keys
    return values, role == "actor" and (is_action or _ends_in_tanh(values))


def as_network(
    role: str, copies: list[list[nn.Module]], usual: Network, calling: Calling, actions: int
) -> ModuleNetwork:
    """Return the network of some modules, or raise unless they can replace the usual one."""
    inputs, outputs = usual.sizes[0], usual.sizes[-1]
    members = [member.float().cpu() for of_seed in copies for member in of_seed]
    for member in members:
        if member is members[0] or any(map(nn.parameter.is_lazy, member.parameters())):
            with seeded_for(members.index(member), role):
                values, is_squashed = _examined(role, member, calling, inputs)
    is_gaussian = role == "actor" and (usual.initial_std is not None or outputs == 2 * actions)
    widths = (actions, 2 * actions) if is_gaussian or outputs == ANY_WIDTH else (outputs,)
    if calling.units:
        widths = (actions,)
    if values.shape not in [(3, width) for width in widths]:
        raise RainError(
            f"The {role} gives the shape {tuple(values.shape)} for a batch of 3. It must give "
            f"(3, {outputs if outputs in widths else actions}) here."
        )
    if not list(members[0].parameters()):
        raise RainError(f"The {role}, {type(members[0]).__name__}, has no parameters to learn.")
    if is_gaussian and values.shape[-1] == actions and not hasattr(members[0], "log_std"):
        log_std = math.log(usual.initial_std or FIRST_STD)
        for member in members:
            member.log_std = nn.Parameter(torch.full((actions,), log_std))
    ensemble = (len(copies[0]),) if usual.ensemble else ()
    calling = replace(calling, is_squashed=is_squashed)
    return ModuleNetwork(copies, ensemble, calling, (inputs, outputs))


@torch.no_grad()
def start_constant(role: str, network: ModuleNetwork, first: Tensor) -> None:
    """Make each untrained module give the same `first` outputs for any input, before any tanh."""
    x = _probe(3, network.sizes[0] + network.memory_size)
    for module in (member for of_seed in network.copies for member in of_seed):
        layers = [part for part in module.modules() if isinstance(part, nn.Linear | nn.Conv1d)]
        if layers and layers[-1].bias is not None and len(layers[-1].bias) >= len(first):
            layers[-1].weight.zero_()
            layers[-1].bias.zero_()[: len(first)] = first
        with in_modes(dict.fromkeys(module.modules(), False)):
            found = network.calling(module, x)[:, : len(first)]
        if role == "actor" and not torch.allclose(found, first.expand_as(found), atol=1e-3):
            raise RainError(
                "To start at the default or calibrated parameters, the actor's last layer must be "
                "an nn.Linear with a bias. Make it so, or give algorithm.initial_action: middle."
            )
