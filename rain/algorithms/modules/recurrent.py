"""RAIN's own network with a memory, and how any such network is run through a sequence."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn

from rain.policies.network import Network

_ACTIVATIONS = {"relu": nn.ReLU, "tanh": nn.Tanh, "gelu": nn.GELU, "silu": nn.SiLU}


class Recurrent(nn.Module):
    """A GRU or an LSTM cell as a network's first hidden layer. The next one sees the input too."""

    def __init__(self, kind: str, network: Network, output_gain: float) -> None:
        super().__init__()
        inputs, width, *later = network.sizes
        self.is_lstm = kind == "lstm"
        self.cell = (nn.LSTMCell if self.is_lstm else nn.GRUCell)(inputs, width)
        self.memory_size = 2 * width if self.is_lstm else width
        *hidden, last = (nn.Linear(*pair) for pair in pairwise([inputs + width, *later]))
        self.head = nn.Sequential()
        for layer in hidden:
            self.head.append(layer)
            if network.layer_norm:
                self.head.append(nn.LayerNorm(layer.out_features))
            self.head.append(_ACTIVATIONS[network.activation]())
        self.head.append(last)
        with torch.no_grad():
            last.weight.mul_(output_gain)
            last.bias.mul_(output_gain)

    def forward(self, observation: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        if self.is_lstm:
            hidden, cell = self.cell(observation, memory.chunk(2, -1))
            memory = torch.cat([hidden, cell], -1)
        else:
            hidden = memory = self.cell(observation, memory)
        return self.head(torch.cat([observation, hidden], -1)), memory


def through_sequences(step: Callable[[Tensor], Tensor], x: Tensor, memory_size: int) -> Tensor:
    """Run a network along (step, sequence, input) values, so that gradients go back through time.

    The last inputs are the memory that was stored in play. It is used where a sequence begins, and
    where an episode does, which is where it is zero.
    """
    outputs = [step(x[0])]
    for inputs in x[1:].unbind():
        stored = inputs[:, -memory_size:]
        goes_on = (stored * stored).sum(-1, keepdim=True) > 0
        memory = outputs[-1][:, -memory_size:] * goes_on
        outputs.append(step(torch.cat([inputs[:, :-memory_size], memory], -1)))
    return torch.stack(outputs)
