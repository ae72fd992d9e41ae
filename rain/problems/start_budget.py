"""How RAIN shares out its starts of a costly model, unless the user gives a budget."""

from rain.problems.examination import Examination
from rain.problems.trials import COSTLY_HINDCASTS
from rain.rollouts.model import Allowance

#: Beyond training's episodes, in a fit of one seed and its verification.
STARTS = 30
_CONTROLLERS = 3  # that are always verified: default physics, the best constant and the policy
_MOST_EVALUATION_EPISODES = 3
_EVALUATIONS = 4  # of the policy before and after training, of default physics and of the constant
_LATER_STEPS = 3  # of the best constant's search, that come before any linear feedback


def trial_starts(examination: Examination) -> int:
    """Return the starts that it takes to try the model in one climate, but for its parameters."""
    problem = examination.task.problem
    count = 3 if examination.deterministic else 4
    if problem.hindcast:
        count += 1 + COSTLY_HINDCASTS
    return count + int(problem.continues)


def allowance_for(examination: Examination) -> Allowance:
    """The best constant always gets its slopes and a step, since every gain is measured from it."""
    task = examination.task
    actions = task.layout.limits.shape[1]
    scenarios = len(task.problem.scenarios or {})
    to_fit = trial_starts(examination) + len(task.layout.parameters) + int(task.trains_on_means)
    to_verify = 1 + _CONTROLLERS + scenarios * (trial_starts(examination) + _CONTROLLERS)
    least_for_constant = actions + 1
    spare = STARTS - to_fit - to_verify - least_for_constant

    episodes = 1
    if examination.deterministic and task.starts.has_one_start:
        spare -= 2  # the baselines' episodes are replayed from the search
    else:
        spare -= 1  # for the episode that begins as training ends
        episodes = min(max(spare // _EVALUATIONS, 1), _MOST_EVALUATION_EPISODES)
        spare -= _EVALUATIONS * episodes

    to_verify_linear = 2 + scenarios
    linear = spare - _LATER_STEPS - to_verify_linear
    if episodes > 1 or task.problem.hindcast or linear < 2 * actions + 2:
        linear = 0
    else:
        spare = _LATER_STEPS
    # The search's first episode is the default's, which is replayed.
    constant = 1 + least_for_constant + max(spare, 0)
    return Allowance(episodes, constant, linear, trial_starts(examination))
