"""Fit a short formula to each of a run's local policies.

rain evaluate and rain report then score it beside the policy, and rain export --formula writes it.
"""

import math
import shlex
from collections.abc import Sequence
from functools import partial

import numpy as np

from rain.config import flags
from rain.config.run import Config
from rain.policies.distillation import MOST_TERMS, USUAL_TERMS, distilled, explained_variance
from rain.rollouts.rollout import Episodes, play
from rain.runs import stored_formulas, workspace
from rain.runs.evaluation_config import config_to_play, require_same_variables
from rain.runs.folder import RunFolder
from rain.runs.replaying import replayed_or_run
from rain.support.cli import Parser, run_command
from rain.support.errors import RainError, require_count


def _parser() -> Parser:
    parser = Parser("distil", __doc__)
    parser.add_argument("folder", metavar="DIR", help="a run's folder")
    parser.add_argument("--seeds", "--seed", help="3, 1-10 or 1,4,7 (default: all of the run's)")
    parser.add_argument(
        "--terms",
        type=int,
        default=USUAL_TERMS,
        help=f"the most for each parameter, beside its constant (default: {USUAL_TERMS})",
    )
    flags.add_config_flags(parser, ("env",))
    return parser


def _played(run: RunFolder, config: Config, seeds: Sequence[int]) -> Episodes:
    with config.make_model(len(seeds)) as model, np.errstate(all="ignore"):
        require_same_variables(run, model.description)
        if model.description.points is None:
            raise RainError(
                "Only a local policy can be distilled: one that sees the whole state meets too "
                "few states to fit a formula to. The report shows what it has learnt."
            )
        return play(model, run.policies().select([run.history.position(s) for s in seeds]))


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    options, overrides = flags.parse(_parser(), argv, sections=())
    require_count("--terms", options.terms, 1, MOST_TERMS)
    run = RunFolder(options.folder)
    config = config_to_play(run, overrides | {"seeds": options.seeds})
    seeds = [seed for seed in config.seeds if options.seeds or seed not in run.history.failures]
    if not seeds:
        raise RainError("Every seed failed in training, so there is nothing to distil.")
    policies = {seed: run.policy(seed) for seed in seeds}
    played = replayed_or_run(run.path, partial(_played, run, config, seeds))
    for copy, reason in played.failures.items():
        raise RainError(f"Playing seed {seeds[copy]} stopped: {reason}. Leave it out of --seeds.")

    found = {}
    for copy, (seed, policy) in enumerate(policies.items()):
        seen = played.observations[:-1, copy].reshape(-1, len(policy.observations))
        found[seed] = distilled(policy, seen, options.terms)
        shares = explained_variance(found[seed], policy, seen)
        print(f"Seed {seed}", *(f"  {line}" for line in found[seed].lines()), sep="\n")
        for variable, share in zip(policy.actions, shares.tolist(), strict=True):
            if math.isfinite(share):
                print(f"  It follows {share:z.0%} of the variance of the policy's {variable.name}.")
    with workspace.held(run.path):
        stored_formulas.store(run, found)
    command = f"rain evaluate {shlex.quote(str(run.path))}"
    record = run.path / stored_formulas.RECORD
    print(f"\nWrote {record}. To see how much of the gain it keeps: {command}")


if __name__ == "__main__":
    run_command(main)
