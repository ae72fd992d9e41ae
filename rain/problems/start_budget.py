"""Share out a default budget of starts of a costly program among the jobs that need them."""

from rain.problems.examination import Examination
from rain.problems.trials import COSTLY_HINDCASTS
from rain.rollouts.model import Allowance

#: The starts that a fit of one seed and its verification may take, beyond training's episodes.
STARTS = 30
_CONTROLLERS = 3  # that are always verified: default physics, the best constant and the policy
_MOST_EVALUATION_EPISODES = 3
_EVALUATIONS = 4  # of the policy before and after training, of default physics and of the constant
_LATER_STEPS = 5  # of the best constant's search, that come before any linear feedback


def trial_starts(examination: Examination) -> int:
    """Return the starts that examine the model in one climate, without testing its parameters."""
    problem = examination.task.problem
    count = 3  # the first trial, the control run, and a run with another seed
    if not examination.deterministic:
        count += 1  # the control run again, to see whether it repeats
    if problem.hindcast:
        count += 1 + COSTLY_HINDCASTS
    if problem.continues:
        count += 1  # to see that it goes on from its restart files
    return count


def allowance_for(examination: Examination) -> Allowance:
    """Return the episodes that evaluation and each baseline's search may use.

    The search for the best constant always gets enough for its slopes and one step, even if that
    exceeds `STARTS`, because every gain is measured from that constant.
    """
    task = examination.task
    actions = task.layout.limits.shape[1]
    scenarios = len(task.problem.scenarios or {})
    trials = trial_starts(examination)
    to_fit = trials + len(task.layout.parameters)  # each parameter is tested for an effect
    if task.trains_on_means:
        to_fit += 1  # to measure the weather
    to_verify = 1 + _CONTROLLERS + scenarios * (trials + _CONTROLLERS)
    least_for_constant = actions + 1  # a slope for each action, and one step
    spare = STARTS - to_fit - to_verify - least_for_constant

    episodes = 1
    if examination.deterministic and task.starts.has_one_start:
        spare -= 2  # the baselines' episodes are replayed from the search
    else:
        spare -= 1  # for the episode that begins as training ends
        episodes = min(max(spare // _EVALUATIONS, 1), _MOST_EVALUATION_EPISODES)
        spare -= _EVALUATIONS * episodes

    # Linear feedback gets what is left, but only if that is enough to tune it.
    least_for_linear = 2 * actions + 2
    to_verify_linear = 2 + scenarios
    linear = spare - _LATER_STEPS - to_verify_linear
    suits_few_runs = episodes == 1 and not (task.problem.hindcast or task.problem.reward)
    if not suits_few_runs or linear < least_for_linear:
        linear = 0
    else:
        spare = _LATER_STEPS
    # The search's first episode is the default's, which is replayed.
    constant = 1 + least_for_constant + max(spare, 0)
    return Allowance(evaluation=episodes, constant=constant, linear=linear, trials=trials)
