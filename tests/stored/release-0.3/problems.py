"""Problems as a user of release 0.3.0 wrote them. The runs beside this file trained on them."""

import numpy as np
import pandas as pd

import rain

HEATING = rain.Parameter("heating", low=-2, high=2, default=0, units="K/step")

restarted = rain.Program(
    ["./model"],
    [HEATING],
    rain.Observations([1.0, 1.5, 2.0, 2.5], climatology=True),
    20,
    "K",
    observe=[0, 1],
    score=1,
    restart={"restart.in": "restart.out"},
    hold_out=np.array([False, False, True, False]),
    options={"forcing": 0},
    scenarios={"warmer": {"forcing": 0.5}},
)


class Lake:
    def __init__(self, phase, forcing):
        self.phase, self.forcing = phase, forcing
        self.day, self.sun, self.T, self.heating = 0, 0.0, 0.0, 0.0

    def step_forward(self):
        self.T = 0.5 * self.T + self.sun + self.heating + self.forcing
        self.day += 1
        self.sun = np.sin(self.day + self.phase)


def lake(year):
    truth, record = Lake(year, 0.0), []
    for _ in range(12):
        truth.heating = 0.3 + 0.2 * truth.sun
        truth.step_forward()
        record.append(truth.T)
    return rain.Problem(
        lambda forcing=0.0: Lake(year, forcing),
        [HEATING],
        "sun",
        pd.Series(record, pd.date_range(f"{year}-03-01", periods=12)),
        12,
        "K",
        score="T",
        clock=rain.Clock(f"{year}-03-01", "1D"),
        scenarios={"warmer": {"forcing": 1}},
    )


sites = rain.across_sites({f"y{year}": lake(year) for year in (2001, 2002, 2003)}, ["y2003"])
