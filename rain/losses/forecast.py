"""The loss of `auto`: the cost that is forecast for a policy, within a region of trust."""

from typing import NamedTuple, Protocol

from tensordict import TensorDict, TensorDictBase
from torch import Tensor

from rain.losses.base import ActorLoss, apply

_STIFFNESS = 10.0  # of the penalty beyond the region of trust, in units of the present cost
_SAFETY_MARGIN = 0.01  # half-ranges beyond a safe action, at which that costs as much as all else


class Expected(NamedTuple):
    """A run's errors with the sum of their variances, and its kept figures with their variances."""

    errors: Tensor
    variance: Tensor
    kept: Tensor
    kept_variances: Tensor


class Critic(Protocol):
    """Forecasts what a change in a run's actions would do."""

    def __call__(self, change: Tensor) -> Expected:
        """Return what is expected after a change."""

    def weather_in(self, values: Tensor) -> Tensor:
        """Return some of that run's (sample, number) values, less their seasons."""


class ForecastLoss(ActorLoss):
    """The expected cost of a policy pi, in the states of a run whose actions were a.

    The critic is fitted by least squares and not by this loss. With d = pi(s) - a, it forecasts the
    errors e(d) and the kept figures k(d). The loss is

        |e(d)|^2 + |factors (k(d) - clip(k(d), low, high))|^2 + risk + penalties

    The risk is the variance of e(d) times `caution`, and that of factors k(d) times `kept_caution`.
    The penalties keep the root mean square of d within a radius, and pi within the actions that are
    thought safe. Another keeps pi flat beyond the inputs that were seen, where a slope could make
    the model run away. For time means, a last one is on the variance of pi about its seasons.

    Args:
        actor: A module from `deterministic_actor`.
    """

    def _act(self, observation: Tensor) -> Tensor:
        states = TensorDict({"observation": observation}, observation.shape[:-1])
        return apply(self.actor_network, self.actor_network_params, states)

    def forward(self, run: TensorDictBase, terms: TensorDictBase, critic: Critic) -> TensorDict:
        """Return the losses, and the cost in the validation part, which is not one of them.

        Args:
            run: The "observation" and the "action", for a sample of a run's decisions.
            terms: Which errors are for "validation"; the "low", "high" and "factors" of the kept
                figures; the present "cost"; the "radius"; the "caution" and "kept_caution"; the
                least and the most "safe" actions; each parameter's "steadiness" and "flatness"; and
                as "edge", (2, sample, input) observations, at the edge of the run's and beyond it.
            critic: The forecast for that run.
        """
        action = self._act(run["observation"])
        change = action - run["action"]
        errors, variance, kept, kept_variances = critic(change)
        squares = errors.pow(2)
        beyond_limits = terms["factors"] * (kept - kept.clamp(terms["low"], terms["high"]))
        risk_to_limits = (terms["factors"] ** 2 * kept_variances).sum()
        risk = terms["caution"] * variance + terms["kept_caution"] * risk_to_limits
        too_far = (change.pow(2).sum(-1).mean() / terms["radius"] ** 2 - 1).relu()
        unsafe = (action - action.clamp(*terms["safe"])).abs().amax() / _SAFETY_MARGIN
        trespass = _STIFFNESS * too_far**2 + unsafe**2
        unsteadiness = terms["steadiness"] * critic.weather_in(action).pow(2).mean(0)
        at_edge, beyond = self._act(terms["edge"])
        runaway = terms["flatness"] * (beyond - at_edge).pow(2).mean(0)
        return TensorDict(
            loss_errors=squares[~terms["validation"]].sum(),
            loss_kept=beyond_limits.pow(2).sum(),
            loss_caution=risk + terms["cost"] * trespass,
            loss_steadiness=unsteadiness.sum() + runaway.sum(),
            validation_errors=squares[terms["validation"]].sum(),
        )
