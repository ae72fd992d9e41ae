"""A perfect model, which plays back given states, so that a target read rightly scores 0."""

import numpy as np
import xarray as xr

import rain
from rain.problems.problem_model import ProblemModel
from rain.rollouts.rollout import play_constant

BIAS = rain.Parameter("bias", -5, 5, 0)
GAUSSIAN = np.rad2deg(np.arcsin(np.polynomial.legendre.leggauss(8)[0]))[::-1]
LONGITUDES = np.arange(16) * 22.5
GRID = {"lat": GAUSSIAN, "lon": LONGITUDES}


class Playback:
    """After step k, counted from 0, its state is row k plus the bias."""

    def __init__(self, rows):
        self.rows = rows
        self.step = 0
        self.bias = 0.0
        self.x = np.array(rows[-1])

    def start_at(self, step):
        self.step = step

    def step_forward(self):
        bias = np.reshape(self.bias, np.shape(self.x)) if np.ndim(self.bias) else self.bias
        self.x = self.rows[self.step % len(self.rows)] + bias
        self.step += 1


def problem(rows, target, units="K", parameter=BIAS, **keywords):
    """Return a problem whose model plays back `rows`. By default, an episode plays them all."""
    rows = np.asarray(rows, float)
    played = len(rows) - keywords.get("spin_up", 0)
    steps = keywords.pop("episode_steps", max(played // keywords.get("substeps", 1), 2))
    return rain.Problem(lambda: Playback(rows), [parameter], "x", target, steps, units, **keywords)


def model_of(posed, copies=1):
    return ProblemModel(copies, posed, {})


def rewards(posed, bias=0.0):
    """Return the reward for each decision of an episode, under a constant bias."""
    with model_of(posed) as model:
        played = play_constant(model, np.array([bias]))
    assert not played.failures
    return played.rewards[:, 0]


def is_perfect(posed, share_scored=1.0):
    """Return whether the model scores 0, and a bias of 1 costs 1 for each scored decision."""
    scored = share_scored * posed.episode_steps
    scores_zero = abs(rewards(posed).sum()) < 1e-8
    return scores_zero and abs(rewards(posed, 1.0).sum() + scored) < 1e-5


def on_model_grid(target, shape, **keywords):
    """Return a fixed target as the model meets it."""
    with model_of(problem(np.ones((2, *shape)), target, **keywords)) as model:
        return model.description.target.reshape(shape)


def weather(steps, *shape, seed=0):
    """Return random temperatures in K, with the shape (steps, ...)."""
    return 280 + 5 * np.random.default_rng(seed).normal(size=(steps, *shape))


def dated(rows, start, step="1D", calendar="standard", **axes):
    """Return the rows as observations, each stamped with the start of its step."""
    time = xr.date_range(start, periods=len(rows), freq=step, calendar=calendar)
    return xr.DataArray(rows, {"time": time, **axes}, name="tas", attrs={"units": "K"})
