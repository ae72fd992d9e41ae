"""The reward from which any algorithm can learn a time mean.

A squared error at each step is the squared bias plus the variance, so it pays a policy to erase
the weather. With b the bias in earlier visits to this season, y the state and a the action, this is

    r = -2 b y - steadiness (a - mean a)' G'G (a - mean a)

The first term is the gradient of the squared bias alone (Zahavy et al. 2021). G is the change of
the mean for a unit of action, so the second term is the curvature of the squared bias. It keeps
each correction from overshooting, and it asks for the steadiest action that does the job.
"""

import numpy as np

from rain.algorithms.means.visits import Visit, Visits
from rain.rollouts.means import NO_ROW, SEASONS
from rain.support.arrays import Array

_LEAST_STEADINESS = 0.4
_RECENCY = 3  # the n-th visit has a share 3 / (n + 2) in the running estimate of the bias
_LEAST_NOISE_SIZE = 0.01  # of half the range; keeps G finite when the policy barely explores
_LONGEST_TRACE = 0.8  # the most by which an action's credit is carried from step to step


class MeanReward:
    """Keeps running estimates of the bias b and the sensitivity G, and gives rewards from them.

    Actions are in [-1, 1], and arrays have the seeds and the points first.
    """

    def __init__(self, visits: Visits, default_action: Array, gamma: float) -> None:
        self._visits = visits
        self._decay = min(gamma, _LONGEST_TRACE)
        seeds, points, values = visits.shape
        actions = len(default_action)
        parts = len(visits.columns)
        self.memory = {
            "bias": np.zeros((SEASONS, seeds, points, values)),
            "mean_action": np.tile(default_action, (parts, SEASONS, seeds, points, 1)),
            "last_action": np.tile(default_action, (seeds, points, 1)),
            "noise_trace": np.zeros((seeds, points, actions)),
            "response_to_noise": np.zeros((seeds, points, values, actions)),
            "action_from_noise": np.zeros((seeds, actions)),
        }

    @staticmethod
    def _share_of_latest(visits: int) -> float:
        """Return the latest visit's share in the running estimates, after so many visits."""
        return _RECENCY / (visits + _RECENCY - 1)

    def _update_estimates(self, visit: Visit) -> None:
        """Move the estimates of a season's bias and mean action towards a visit that has ended."""
        share = self._share_of_latest(visit.number + 1)
        bias = self.memory["bias"][visit.season]
        bias += share * np.nan_to_num(visit.error - bias)
        mean_action = self.memory["mean_action"][visit.part, visit.season]
        mean_action += share * (visit.action - mean_action)

    def _sensitivity(self, step: int, action: Array, noise: Array) -> Array:
        """Return G, as (seed, point, value, action), from how the state has followed the noise."""
        memory = self.memory
        memory["noise_trace"][:] = self._decay * memory["noise_trace"] + noise
        kept = step / (step + 1)
        followed = self._visits.response[..., None] * memory["noise_trace"][..., None, :]
        moved = ((action - memory["last_action"]) * noise).mean(1)
        memory["response_to_noise"] += (1 - kept) * (followed - memory["response_to_noise"])
        memory["action_from_noise"] += (1 - kept) * (moved - memory["action_from_noise"])
        memory["last_action"][:] = action
        noise_size = np.maximum(memory["action_from_noise"], _LEAST_NOISE_SIZE)
        return memory["response_to_noise"] / noise_size[:, None, None]

    def __call__(self, step: int, action: Array, noise: Array) -> Array:
        """Return the (seed, point) rewards of the decision that `visits` has just recorded."""
        visits = self._visits
        sensitivity = self._sensitivity(step, action, noise)
        rewards = np.zeros(visits.shape[:2])
        for part, season in enumerate(visits.seasons.tolist()):
            if season == NO_ROW:
                continue
            count = visits.memory["visit_counts"][part, season]
            weights = visits.weights * visits.columns[part]
            gain = -2 * (weights * self.memory["bias"][season] * visits.response).sum(-1)
            # One curvature serves all points, since each point's own is noisy.
            weighted = sensitivity * np.sqrt(weights)[..., None]
            rows = weighted.reshape(len(action), -1, action.shape[-1])
            total_weight = weights.sum() or 1.0
            curvature = rows.swapaxes(1, 2) @ rows / total_weight
            departure = action - self.memory["mean_action"][part, season]
            cost = weights.sum(-1) * ((departure @ curvature) * departure).sum(-1)
            # Few visits make a bias that jumps, and then a smaller penalty would overshoot.
            steadiness = np.clip(2 * self._share_of_latest(count), _LEAST_STEADINESS, 1.0)
            rewards += (gain - steadiness * cost) / weights.shape[-1]
        for visit in visits.ended:
            self._update_estimates(visit)
        return rewards
