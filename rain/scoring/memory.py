"""Estimate the memory that playing and scoring a model takes.

The factors count the arrays that exist at once. `benchmarks/size/one_degree.py` tests them.
"""

import math

from rain.rollouts.description import Description
from rain.rollouts.rollout import MOST_KEPT, values_a_step
from rain.scoring.blocks import Blocks
from rain.scoring.plans import Plan
from rain.scoring.statistics.fluctuations import BLOCKS, MOST_PLACES
from rain.scoring.statistics.seasons import Seasons

BYTES_A_VALUE = 8
ROOM_FOR_COPIES = 500e6  # bytes, that the copies in a search may take side by side
_RUNNING_SUMS = 12  # of a state, for each part of the observations
_WORKING_COPIES = 5  # of a step's values, in the model, its episode and a controller
_COPIES_TO_FINISH = 4  # of the means of every block


def state_bytes(about: Description) -> int:
    """Return the bytes of one copy's scored values."""
    return BYTES_A_VALUE * math.prod(about.state_shape)


def target_bytes(about: Description) -> int:
    """Return the bytes of the errors at every time and place of the target."""
    return 0 if about.target is None else BYTES_A_VALUE * about.target.size


def _pooled_bytes(about: Description, plan: Plan) -> int:
    """Return the bytes of the means of each of the target's rows, in each block."""
    if not (about.means or plan.is_settled):
        return 0
    return target_bytes(about) * (1 if about.is_record else Blocks(about, plan).replicates)


def copy_bytes(about: Description, plan: Plan) -> float:
    """Return the bytes that each copy of a model holds while it is scored."""
    places = min(math.prod(about.state_shape), MOST_PLACES * len(about.fields_of("states")))
    of_weather = 4 * BLOCKS * (1 + Seasons.of(about, plan).terms) * places
    values = _WORKING_COPIES * values_a_step(about) + of_weather
    of_a_part = _RUNNING_SUMS * state_bytes(about) + _pooled_bytes(about, plan)
    return BYTES_A_VALUE * values + target_bytes(about) + (1 + about.has_held_out) * of_a_part


def copies_with_room(about: Description, plan: Plan) -> int:
    """Return how many copies a search should score side by side, at most."""
    return max(int(ROOM_FOR_COPIES / copy_bytes(about, plan)), 1)


def scoring_bytes(about: Description, plan: Plan, copies: int) -> float:
    """Return the most bytes that scoring some copies side by side takes."""
    return copies * copy_bytes(about, plan) + _COPIES_TO_FINISH * _pooled_bytes(about, plan)


def episodes_bytes(about: Description, episodes: int) -> float:
    """Return the bytes of what is kept of some episodes."""
    return BYTES_A_VALUE * min(episodes * about.episode_steps * values_a_step(about), MOST_KEPT)
