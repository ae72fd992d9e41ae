"""A digest of all that defines a problem: its code, the data that the code uses, and its files.

A sample of a model's answers cannot show every change, such as one that acts only in a later year.
So a stored result is also tied to this.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from rain.config.run import Config
from rain.problems.matching.matched import target_files
from rain.problems.problem import Problem
from rain.problems.program import Program
from rain.simulators.python.building import separate_builder
from rain.simulators.python.randomness import PrivateRandomState
from rain.support import user_code
from rain.support.files import digest, files_digest
from rain.support.inventory import Inventory


def _stepped_model(problem: Problem, options: Mapping[str, Any]) -> Any:
    """Return a Python model after one step, by when it has read its data."""
    builder = separate_builder(problem.build, options, [each.path for each in problem.parameters])
    with PrivateRandomState(0):
        process = builder(0)
        with suppress(Exception):  # it may need its parameters, and the trials report any fault
            process.step_forward()
    return process


@np.errstate(all="ignore")
def definition_of(config: Config) -> str:
    """Return a digest that changes with the code, the data or the files of a config's problem."""
    given: Any = config.env
    if user_code.is_reference(given):
        given = user_code.load(given, "env", "model")
    problems = []
    if isinstance(given, Problem):
        problems = list(given.sites.problems.values()) if given.sites else [given]
    files = [file for each in problems for file in (*each.model_files(), *target_files(each))]

    def inventory() -> Inventory:
        found = Inventory(problems[0].folders[0] if problems else None)
        in_python = [each for each in problems if not isinstance(each, Program)]
        models = [_stepped_model(each, config.env_options) for each in in_python]
        found.add(("problem",), given)
        found.add(("models",), models, as_data=True)
        return found

    # What changes merely because the model has run, such as a count of its steps, does not count.
    first, second = inventory(), inventory()
    changing = {
        place for place in first.keys() | second.keys() if first.get(place) != second.get(place)
    }
    steady = [
        (place, value)
        for place, value in second.items()
        if not any(place[:length] in changing for length in range(1, len(place) + 1))
    ]
    return digest(sorted(steady), files_digest(files), sorted(config.env_options.items()))
