"""Step a Python model by setting its attributes and calling its step_forward."""

import copy
import re
from collections.abc import Callable, Generator, Iterator, Mapping, Set
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from rain.coordinates.clock import SeasonalClock
from rain.coordinates.fields import Coordinate, coordinates_of, field_slices
from rain.simulators.labelled_parameters import with_matched_parameters
from rain.simulators.layout import Layout, lay_out
from rain.simulators.python.building import Builder, copies_faithfully, separate_builder
from rain.simulators.python.paths import Place, namesakes, reader
from rain.simulators.python.randomness import PrivateRandomState
from rain.simulators.python.timekeeping import clock_of, set_time
from rain.simulators.simulator import Session, Simulator, Start
from rain.simulators.variables import Parameter, Quantity, Variables
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.support.user_code import source_file

# Words in an exception that suggest an array of the wrong shape, rather than a blow-up.
_SHAPE_ERROR = re.compile(r"shape|broadcast|dimension|size|ambiguous|scalar|sequence")


def _reader_of(quantity: Quantity, process: Any) -> Callable[[], Any]:
    source: Any = quantity.source
    return reader(process, source) if isinstance(source, str) else partial(source, process)


def _state_variables(process: Any) -> Mapping[str, Any]:
    state = getattr(process, "state", None)
    return state if isinstance(state, Mapping) else {}


def _array_like(process: Any, parameter: Parameter, shape: tuple[int, ...]) -> Any:
    """Return the model's array that a parameter's values must be shaped like, if there is one."""
    old = Place(process, parameter.path).get()
    size = int(np.prod(shape))
    if not shape:
        return None
    if np.size(old) == size > 1:
        return old
    if np.size(old) > 1:
        is_local = len(shape) >= parameter.limits.ndim
        advice = "A local parameter's bounds are those of one point." if is_local else "Match them."
        raise RainError(
            f"{parameter.path!r} holds {np.size(old)} values, and the problem gives it {size}. "
            f"{advice}"
        )
    if len(shape) > 1:
        return None
    # Where a number stands now, an array must broadcast against the state as the number did.
    states = _state_variables(process).values()
    return next((state for state in states if np.size(state) == size), None)


def _possible_axes(
    process: Any, parameter: Parameter, variables: Variables
) -> tuple[Coordinate, ...]:
    """Return the axes that a parameter may vary along: its array's, the grid's, or the state's."""
    own = coordinates_of(Place(process, parameter.path).get())
    arrays = list(_state_variables(process).values())
    for quantity in (*variables.scored, *variables.observed):
        arrays.append(_reader_of(quantity, process)())
    axes_of_arrays = (coordinates_of(array) or () for array in arrays)
    return own or variables.grid or max(axes_of_arrays, key=len)


def _require_state_variables(process: Any, scored: tuple[Quantity, ...]) -> None:
    state = _state_variables(process)
    for quantity in scored:
        if not isinstance(quantity.source, str) or (state and quantity.source not in state):
            raise RainError(
                f"A hindcast starts by setting what is scored, and {quantity.name!r} is not a "
                "state variable. Name the state in 'score'."
            )


@dataclass(frozen=True, eq=False)
class PythonSimulator(Simulator):
    """Runs a Python model. Each session has its own process and its own random state."""

    can_begin_again = True
    seeding_advice = "Write 'build(seed)', and draw from np.random.default_rng(seed)."

    builder: Builder
    variables: Variables
    layout: Layout
    parameter_shapes: tuple[tuple[int, ...], ...]  # in which the model receives each parameter
    #: Whether to call `compute` before observing. Until then, climlab's diagnostics hold zeros.
    computes_first: bool
    takes_seed: bool
    source: Path | None
    clock: SeasonalClock | None
    generators: frozenset[str] | None = None  # the global ones that it draws from, once known
    remembered_seeds: Set[int] = frozenset()
    _remembered: dict[int, Any] = field(default_factory=dict)

    def _new_process(self, seed: int) -> Any:
        if seed not in self.remembered_seeds:
            return self.builder(seed)
        if seed not in self._remembered:
            self._remembered[seed] = self.builder(seed)
        return copy.deepcopy(self._remembered[seed])

    def open(self, seed: int, start: Start, steps: int) -> "PythonSession":
        randomness = PrivateRandomState(seed, self.generators)
        with randomness:
            process = self._new_process(seed)
        return PythonSession(self, process, randomness)

    def own_clock(self) -> SeasonalClock | None:
        return self.clock

    def can_copy(self) -> bool:
        return copies_faithfully(self.open(0, Start(), 0).process)

    def after_trial(self, session: Session) -> Self:
        assert isinstance(session, PythonSession)
        return replace(self, generators=session.randomness.used)

    def remembering(self, seeds: Set[int]) -> Self:
        # Copies of one process at least start alike, and carry their generators with them.
        return replace(self, remembered_seeds=seeds, _remembered={})

    def idle_advice(self, path: str) -> str:
        advice = (
            "climlab often copies a value into a subprocess when it is built, so give the path "
            "of the subprocess that uses it"
        )
        others = namesakes(self.open(0, Start(), 0).process, path)
        return f"{advice}, perhaps {' or '.join(map(repr, others))}" if others else advice

    def _describe_shapes(self) -> str:
        phrases = []
        for parameter, shape in zip(self.layout.parameters, self.parameter_shapes, strict=True):
            form = f"the shape {shape}" if shape else "one number"
            phrases.append(f"{parameter.name!r} {form}")
        return f"RAIN gives {', '.join(phrases)}."

    def describe_failure(self, step: int, steps: int, action: str, error: str) -> str:
        if _SHAPE_ERROR.search(error):
            return (
                f"The model failed at step {step}{error}. {self._describe_shapes()} Check that it "
                "can take those shapes, and that what it gives keeps its own."
            )
        return (
            f"The model blew up at step {step}, under the default action {action}{error}. "
            "Shorten its time step, or change the defaults."
        )


def python_simulator(
    build: Callable[..., Any], options: Mapping[str, Any], variables: Variables, sets_state: bool
) -> PythonSimulator:
    """Return the simulator of a Python model, after building it once to find its layout.

    Args:
        build: The user's function that makes the model.
        options: The keywords for `build`.
        variables: What the problem sets, observes and scores.
        sets_state: Whether episodes begin by overwriting the model's state, as hindcasts do.
    """
    builder = separate_builder(build, options, [each.path for each in variables.parameters])
    with PrivateRandomState(0), np.errstate(all="ignore"):
        process = builder(0)
        state = _state_variables(process)
        sees_diagnostics = any(quantity.source not in state for quantity in variables.observed)
        computes_first = sees_diagnostics and hasattr(process, "compute")
        if computes_first:
            process.compute()
        variables = with_matched_parameters(
            variables, lambda parameter: _possible_axes(process, parameter, variables)
        )
        layout = lay_out(
            variables,
            lambda quantity: _reader_of(quantity, process)(),
            lambda parameter, shape: _array_like(process, parameter, shape),
        )
    if sets_state:
        _require_state_variables(process, variables.rewarded)
    shapes = []
    for parameter in variables.parameters:
        shape = (*layout.leading, *parameter.limits.shape[1:])
        like = _array_like(process, parameter, shape)
        shapes.append(shape if like is None else np.shape(like))
    clock = clock_of(process)
    if clock and sets_state:  # each start sets the time anew
        clock = replace(clock, steps_taken=0)
    return PythonSimulator(
        builder=builder,
        variables=variables,
        layout=layout,
        parameter_shapes=tuple(shapes),
        computes_first=computes_first,
        takes_seed=builder.takes_seed,
        source=source_file(build),
        clock=clock,
    )


class PythonSession(Session):
    """One run of a Python model. Use it with NumPy's floating-point warnings off."""

    def __init__(
        self, simulator: PythonSimulator, process: Any, randomness: PrivateRandomState
    ) -> None:
        self.process = process
        self.randomness = randomness
        self._simulator = simulator
        self._layout = simulator.layout
        self._parameters = [
            (Place(process, parameter.name), at, shape)
            for (parameter, at), shape in zip(
                field_slices(self._layout.parameters), simulator.parameter_shapes, strict=True
            )
        ]
        self._last_set: dict[int, bytes] = {}  # each parameter's latest value, by its index

    def begin(self, start: Start) -> None:
        with self.randomness:
            if start.state is not None:
                quantities = self._simulator.variables.rewarded
                fields = self._layout.scored[: len(quantities)]
                for quantity, (_, at) in zip(quantities, field_slices(fields), strict=True):
                    Place(self.process, str(quantity.source)).fill(start.state[..., at])
                set_time(self.process, start.step)
        if self._simulator.computes_first:
            self.set_parameters(self._layout.default_action)
            with self.randomness:
                self.process.compute()

    def set_parameters(self, action: Array) -> None:
        with self.randomness:
            for index, (place, at, shape) in enumerate(self._parameters):
                value = action[..., at]
                raw = value.tobytes()
                if raw != self._last_set.get(index):  # setting may be slow, so skip repeats
                    place.set(value.reshape(shape).copy() if shape else value.item())
                    self._last_set[index] = raw

    def _step(self) -> None:
        """Take one model step."""
        with self.randomness:
            self.process.step_forward()

    def spin_up(self, action: Array, steps: int) -> Iterator[None]:
        for _ in range(steps):
            yield
            self.set_parameters(action)
            self._step()

    def total_over(self, steps: int) -> Generator[None, None, Array]:
        self._step()
        yield
        total = self.scored()
        for _ in range(steps - 1):
            self._step()
            yield
            total += self.scored()
        return total

    @cached_property
    def _readers(self) -> tuple[list[Callable[[], Any]], ...]:
        """What reads each observed quantity, and what reads each scored one."""
        variables = self._simulator.variables
        return tuple(
            [_reader_of(quantity, self.process) for quantity in quantities]
            for quantities in (variables.observed, variables.scored)
        )

    def observed(self) -> Array:
        with self.randomness:
            values = [read() for read in self._readers[0]]
        return self._layout.joined(self._layout.observed, values)

    def scored(self) -> Array:
        with self.randomness:
            values = [read() for read in self._readers[1]]
        return self._layout.joined(self._layout.scored, values)

    def copy(self) -> Self:
        # Copy both in one call, in case the process refers to one of the stored generators.
        process, randomness = copy.deepcopy((self.process, self.randomness))
        return type(self)(self._simulator, process, randomness)
