"""Follow every copy of a model through a plan, and score each."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rain.rollouts.comparisons import (
    ANY_ACTION,
    FITTED,
    HELD_OUT,
    TRAINED,
    VALIDATION,
    Comparison,
    Row,
)
from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.rollouts.rollout import Episodes, mean_returns_of, play
from rain.scoring.blocks import Block, Blocks, BlockSums, Cost, cost_from, ways_to_leave_out
from rain.scoring.kept import Figure, KeptSums
from rain.scoring.plans import Plan
from rain.scoring.residuals import Residuals, Tally
from rain.scoring.statistics import StateSums, new_sums
from rain.scoring.statistics.fluctuations import Fluctuations
from rain.scoring.sums import Weighting
from rain.support.arrays import Array, mean_of_present
from rain.support.cores import one_blas_thread

#: For each of a problem's parts, the part that each of its points is to be reported under.
Relabelling = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Score:
    """All that was measured of one controller.

    Attributes:
        residuals: Its errors against each part of the observations that has any.
        of_rewards: Minus its mean reward, if that is the measure rather than the errors.
        state_sums: The sums behind its statistics, by their class, if they were asked for.
        mean_return: Its mean return in a run, with any adjustment.
        mean_action: Each parameter's mean over the scored steps and the points.
        failure: Why it did not finish, or "".
        kept: The value of each kept figure that was asked for.
        kept_are_real: Whether each of those means anything, as a spread does only with weather.
    """

    residuals: dict[str, Residuals]
    of_rewards: Cost | None
    state_sums: Mapping[type, StateSums]
    mean_return: float
    mean_action: Array
    failure: str
    kept: Array
    kept_are_real: Array


def is_scored_by_errors(about: Description, plan: Plan) -> bool:
    """Return whether a plan's measure is the squared error, rather than some other reward."""
    return about.has_squared_error or (plan.is_settled and about.target is not None)


class Accumulator:
    """Adds up the runs of a plan. Give `add` to `play` as its `after_step`.

    Args:
        model: The model, with a copy for each controller.
        plan: The steps to score.
        in_full: Whether to measure statistics and errors that the cost does not need.
        keeps_rows: Whether to keep every error against the trained part.
        relabelling: The parts to report under, if they are not the problem's own.
        kept: The kept figures to measure.
        validates: Whether to score the two pieces of the trained part too, if it has them.
    """

    def __init__(
        self,
        model: Model,
        plan: Plan,
        in_full: bool = True,
        keeps_rows: bool = False,
        relabelling: Relabelling | None = None,
        kept: Sequence[Figure] = (),
        validates: bool = False,
    ) -> None:
        self._model = model
        self._plan = plan
        about = model.description
        self._blocks = Blocks(about, plan)
        self._by_errors = is_scored_by_errors(about, plan)
        self._played: list[Episodes] = []
        self._action_totals = np.zeros((model.copies, len(about.actions)))
        self._steps_taken = np.zeros(model.copies)
        # A free run cannot follow a record of weather, so its mean and its spread are compared.
        self._compares_moments = plan.is_settled and about.trajectory

        parts = []
        if about.target is not None and (in_full or keeps_rows or self._by_errors):
            parts = [TRAINED]
            parts += [FITTED, VALIDATION] if about.has_validation and validates else []
            parts += [HELD_OUT] if about.has_held_out and in_full else []
            model.start_reporting()
        self._labels = {part: np.array((relabelling or {}).get(part, [part])) for part in parts}
        weighting = Weighting.of(about, by_time=plan.scores_return(about))
        names = dict.fromkeys(str(name) for each in self._labels.values() for name in each)
        self._tallies = [
            {
                name: Tally(about, weighting, keeps_rows and name in (TRAINED, FITTED, VALIDATION))
                for name in names
            }
            for _ in range(model.copies)
        ]
        self._state_sums: list[dict[type, StateSums]] = [{} for _ in range(model.copies)]
        if about.target is not None and (in_full or self._compares_moments):
            self._state_sums = [new_sums(about, plan) for _ in range(model.copies)]
        self._kept_sums = [KeptSums(about, plan, kept) for _ in range(model.copies) if kept]
        self._rewards_by_block: dict[Block, Array] = {}

    def _add_comparison(self, copy: int, part: str, comparison: Comparison, block: Block) -> None:
        labels = self._labels[part]
        is_pooled = comparison.is_pooled or self._plan.is_settled
        run = len(self._played)
        if len(labels) == 1:
            self._tallies[copy][labels[0]].add(comparison, run, block, is_pooled)
            return
        for label in set(labels):
            target = np.where((labels == label)[:, None], comparison.target, np.nan)
            self._tallies[copy][label].add(
                comparison._replace(target=target), run, block, is_pooled
            )

    def add(self, running: Array, rewards: Array) -> None:
        """Take in the step that the model has just taken, in the copies that are `running`."""
        model = self._model
        step = int(model.elapsed.max()) - self._plan.adjustment
        if not 0 < step <= len(self._plan.window):
            return
        block = self._blocks.of(len(self._played), step - 1)
        actions = model.action.reshape(model.copies, -1, model.action.shape[-1])
        self._action_totals[running] += actions.mean(1)[running]
        self._steps_taken += running
        if not self._by_errors:
            by_point = rewards[:, None]
            if model.description.sites:
                by_point = model.point_rewards / model.description.point_count
            so_far = self._rewards_by_block.get(block, 0.0)
            self._rewards_by_block[block] = so_far + np.where(running[:, None], by_point, 0.0)
        if not self._labels:
            return
        states = model.state if self._state_sums[0] or self._kept_sums else None
        for copy in np.flatnonzero(running).tolist():
            for sums in self._state_sums[copy].values():
                sums.add(states[copy], step)  # type: ignore[index]
            if self._kept_sums:
                self._kept_sums[copy].add(states[copy], step)  # type: ignore[index]
            for part, comparison in model.reported(copy):
                is_wanted = part in self._labels and not self._compares_moments
                if is_wanted and self._plan.includes(comparison):
                    self._add_comparison(copy, part, comparison, block)

    def end_run(self, played: Episodes) -> None:
        """Take in a run that has ended."""
        self._played.append(played)

    def _compare_moments(self, copy: int) -> None:
        observed = self._model.description.target
        own = self._state_sums[copy][Fluctuations]
        assert observed is not None
        assert isinstance(own, Fluctuations)
        observed_mean = mean_of_present(observed)
        observed_spread = np.sqrt(mean_of_present((observed - observed_mean) ** 2))
        pairs = (own.mean, observed_mean), (own.standard_deviation, observed_spread)
        for number, (state, target) in enumerate(pairs):
            comparison = Comparison(state, target, [(ANY_ACTION, 1.0)], Row(number))
            self._add_comparison(copy, TRAINED, comparison, Block(0, 0))

    def _cost_of_rewards(self, copy: int) -> Cost:
        """Return minus the mean reward. The steps after an episode's early end earn nothing."""
        about = self._model.description
        point_shares = np.ones(1)
        if about.sites:
            areas = Weighting.of(about).areas.sum(-1)
            for site in about.sites:
                areas[site.points] *= not site.is_held_out
            point_shares = areas / areas.sum()
        sums = BlockSums(about)
        for block, steps in self._blocks.lengths.items():
            rewards = self._rewards_by_block.get(block)
            costs = 0 * point_shares if rewards is None else -rewards[copy]
            sums.add(block, costs, steps * point_shares)
        remaining = {
            way: [sums.of_blocks(each) for each in choices]
            for way, choices in ways_to_leave_out(sums.blocks).items()
        }
        return cost_from(sums.of_blocks(sums.blocks), remaining)

    @np.errstate(all="ignore")
    def scores(self) -> list[Score]:
        """Return each copy's score. Call it once, after the last run."""
        returns, failures = mean_returns_of(self._played)
        found = []
        for copy, tallies in enumerate(self._tallies):
            if self._compares_moments:
                self._compare_moments(copy)
            residuals = {part: tally.finish() for part, tally in tallies.items()}
            kept, kept_are_real = np.zeros(0), np.zeros(0, bool)
            if self._kept_sums:
                kept, kept_are_real = self._kept_sums[copy].finish(residuals[TRAINED])
            score = Score(
                residuals=residuals,
                of_rewards=None if self._by_errors else self._cost_of_rewards(copy),
                state_sums=self._state_sums[copy],
                mean_return=float(returns[copy]),
                mean_action=self._action_totals[copy] / self._steps_taken[copy],
                failure=failures.get(copy, ""),
                kept=kept,
                kept_are_real=kept_are_real,
            )
            found.append(score)
        return found


@np.errstate(all="ignore")
def score(
    model: Model,
    controllers: Callable[[Array], Array],
    plan: Plan,
    *,
    in_full: bool = True,
    keeps_rows: bool = False,
    relabelling: Relabelling | None = None,
    kept: Sequence[Figure] = (),
    after_step: Callable[[], object] = lambda: None,
) -> list[Score]:
    """Play a plan with a controller in each copy of a model, and return their scores.

    `after_step` is called after every step. The other keywords are those of `Accumulator`.
    """
    accumulator = Accumulator(model, plan, in_full, keeps_rows, relabelling, kept)

    def add(running: Array, rewards: Array) -> None:
        accumulator.add(running, rewards)
        after_step()

    model.set_episode_steps(plan.steps)
    with one_blas_thread():
        for run in range(plan.runs):
            episode = plan.first_episode + run
            accumulator.end_run(play(model, controllers, episode, keep=(), after_step=add))
    return accumulator.scores()
