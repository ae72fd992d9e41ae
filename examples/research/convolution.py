"""SAC with a convolution over the column's levels: python examples/research/convolution.py.

The observation is the temperature at each level, from the ground up. A convolution finds the same
features, such as a lapse rate, at every height.
"""

import torch
from torch import nn

import rain


class Levels(nn.Module):
    """Convolves the profile. A critic's further inputs, the parameters, join after that."""

    def __init__(self, inputs, outputs, levels=17, channels=4, width=64):
        super().__init__()
        self.levels = levels
        self.profile = nn.Sequential(
            nn.Unflatten(1, (1, levels)),
            nn.Conv1d(1, channels, kernel_size=3, padding=1, padding_mode="replicate"),
            nn.ReLU(),
            nn.Flatten(),
        )
        self.head = nn.Sequential(
            nn.Linear(channels * levels + inputs - levels, width),
            nn.ReLU(),
            nn.Linear(width, outputs),
        )

    def forward(self, x):
        features = self.profile(x[:, : self.levels])
        return self.head(torch.cat([features, x[:, self.levels :]], -1))


if __name__ == "__main__":
    run = rain.train("sac_rce", actor=Levels, critic=Levels, seeds="1-3")
    print(run.returns)
    print(run.export("levels.f90"))
