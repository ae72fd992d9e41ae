"""A problem that is slow in a Slurm job's first run, once the folder "run" exists."""

import os
import time
from pathlib import Path

import numpy as np

import rain

IS_FIRST_RUN = "SLURM_JOB_ID" in os.environ and os.environ.get("SLURM_RESTART_COUNT", "0") == "0"


class Slab:
    def __init__(self):
        self.Ts = np.array([20.0])
        self.u = 0.0

    def step_forward(self):
        if IS_FIRST_RUN and Path("run").exists():
            time.sleep(0.05)
        self.Ts = self.Ts + (self.u - self.Ts) / 5


problem = rain.Problem(Slab, [rain.Parameter("u", -10, 10, 0)], "Ts", 2, 40)
