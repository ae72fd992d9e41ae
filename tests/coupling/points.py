"""The problem that the programs points and chunks pose, and its states worked out here."""

import numpy as np

import rain
from rain.envs.factory import make_model
from rain.rollouts.rollout import play

MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "-n"]


def program(*command, points=5, options=(), **more):
    parameters = [rain.Parameter("u", -1, 1, default=np.full(2, 0.25))]
    return rain.Program(
        command,
        parameters,
        episode_steps=6,
        score=1,
        options={"points": points, **dict(options)},
        **{"target": 0} | more,
    )


def law(sent):
    return np.stack([sent[..., 0] - sent[..., 1] / 2, -sent[..., 0]], -1)


def expected(points, control=law):
    """Return the (call, point, value) that the program should send."""
    sent = [np.stack([np.arange(1, points + 1) / points, np.ones(points)], -1)]
    for _ in range(6):
        u = control(sent[-1])
        sent.append(np.stack([sent[-1][:, 0], sent[-1][:, 1] / 2 + u[:, 0] - u[:, 1] / 4], -1))
    return np.array(sent)


def sent_by(problem):
    """Return the (call, point, value) that it does send under the `law`."""
    with make_model(problem, allow_idle_parameters=True) as model:
        played = play(model, law)
    assert not played.failures
    return played.observations[:, 0]
