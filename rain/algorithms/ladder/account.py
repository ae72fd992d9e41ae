"""Say in words what a climb found, and why it chose what it did."""

import math
from collections.abc import Iterator

import numpy as np

from rain.algorithms.ladder import lengths
from rain.algorithms.ladder.climb import Climb
from rain.algorithms.ladder.outlook import Outlook
from rain.policies.rungs import NETWORK, RUNGS
from rain.scoring.controllers import CONSTANT, LINEAR
from rain.scoring.kept import cost_of_keeping
from rain.support.wording import counted, listed


def _comparison(climb: Climb) -> Iterator[str]:
    outcomes = climb.outcomes
    if CONSTANT not in outcomes or not outcomes[CONSTANT].cost > 0:
        return
    shares = [
        f"{math.sqrt(outcomes[rung].cost / outcomes[CONSTANT].cost):.2f} with {RUNGS[rung]}"
        for rung in (LINEAR, NETWORK)
        if rung in outcomes
    ]
    if shares:
        yield f"In frozen runs, the error as a share of the constants' is {listed(shares)}."
    if shares and climb.now.chosen not in (LINEAR, NETWORK):
        yield "No such gain is large, beyond chance, and borne out by any validation part."


def _keeping(climb: Climb) -> Iterator[str]:
    """Say what each kept figure cost the chosen policy, and which could not be kept."""
    now = climb.now
    if now.chosen not in (LINEAR, NETWORK) or now.response is None:
        return
    limits = now.limits(climb.setup, climb.outcomes[CONSTANT].kept, now.tried[1].outcome.kept)
    values = climb.outcomes[now.chosen].kept
    pressing = np.flatnonzero(limits.are_pressing(values)).tolist()
    if not pressing:
        return
    outlook = Outlook(climb.setup, now)
    # Every fit starts from one point, near enough to its end that each is short.
    start = outlook.best_near(climb.policy_of(now.chosen)).policy
    with_all = outlook.best_near(start)
    for index in pressing:
        without = outlook.best_near(start, freed=index)
        yield from cost_of_keeping(climb.setup.figures[index], with_all.cost, without.cost)
    yield from limits.misses(climb.setup.figures, values)


def account_of(climb: Climb) -> list[str]:
    """Return sentences on a climb that is over."""
    now = climb.now
    sentences = [f"The result is {RUNGS[now.chosen]}."]
    if not now.trials:
        needed = (
            lengths.FEWEST_TRIALS * lengths.steps_of(now.plan, climb.setup.about) - climb.budget
        )
        return [*sentences, f"To try a policy too, give at least {needed:,} more steps."]
    sentences += _comparison(climb)
    if now.unreliable:
        sentences.append(f"With {RUNGS[now.unreliable]}, the model ran away under some weather.")
    sentences += _keeping(climb)
    if now.rung and not climb.has_given_up:
        sentences.append("More steps may find a better policy.")
    made = f"It made {counted(now.trials, 'trial')} of {now.plan.steps:,} steps"
    if now.settling >= now.plan.steps * lengths.UNSETTLED_SHARE:
        sentences.append(f"{made}, and the model is still answering a change at their end.")
    else:
        sentences.append(f"{made}, and the model answers a change within {max(now.settling, 1):,}.")
    if now.failures:
        ending = ", so it gave up" if climb.has_given_up else ""
        sentences.append(
            f"Of those, {len(now.failures)} failed{ending}. In the last, {now.failures[-1]}."
        )
    return sentences
