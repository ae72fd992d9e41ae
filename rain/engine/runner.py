"""Run step functions over all seeds, by the fastest of three methods that can run each."""

import logging
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from numpy.typing import NDArray

from rain.engine.cpp import toolchain
from rain.engine.cpp.lowering import lower
from rain.engine.cpp.values import UnsupportedError
from rain.engine.functional import seeded
from rain.engine.state import SeedState, StepFunction, Values
from rain.engine.tracing import Trace, UntraceableError, over_seeds, require_fitting, trace
from rain.engine.watching import Watch

logger = logging.getLogger(__name__)

Mask = NDArray[np.bool_]
_ENGINES = ("compiled", "traced", "partly traced", "eager")  # from the fastest
_SLOWER = {
    "traced": "the traced graph",
    "partly traced": "the networks in plain PyTorch",
    "eager": "in plain PyTorch",
}
_MOST_TRACES = 3  # of a function whose Python values change, before it is run as Python
_GRAPHS: dict[str, Trace] = {}  # by recipe, for a worker's later trials


class Runner:
    """Prepares each step function on its first use, and applies it to the seeds.

    Args:
        state: The tensors that the functions read and write.
        engine: "compiled" runs generated C++, "traced" runs one ATen graph for all seeds, and
            "eager" calls the Python for each seed. What one cannot run is left to the next.
        recipe: A key that stands in for the graphs in the cache, so that a warm start needs no
            tracing. Give one only if it is sure to change whenever a graph would, for given shapes
            of the state.

    Attributes:
        engine: The slowest that has been needed.
        notice: Why, if that is not the one that was asked for.
        moment: Gives whole numbers for a seed's place, from which its random numbers follow.
    """

    def __init__(self, state: SeedState, engine: str, recipe: str | None = None) -> None:
        self.state = state
        is_off_cpu = engine == "compiled" and state.device.type != "cpu"
        self.engine = self._fastest = "traced" if is_off_cpu else engine
        self.recipe = recipe
        self.threads = 1
        self.notice = ""
        self.moment: Callable[[int], tuple[int, ...]] = lambda position: (position,)
        self.prepared: dict[StepFunction, Callable[[Mask], None]] = {}
        self._watches: dict[StepFunction, Watch] = {}
        self._changes: Counter[StepFunction] = Counter()
        self._draws: dict[tuple[StepFunction, int], tuple[tuple[int, ...], int]] = {}

    def __call__(self, function: StepFunction, active: Mask) -> None:
        """Apply `function` to the state of each active seed."""
        if function in self._watches and (name := self._watches[function].changed):
            del self._watches[function]
            self.prepared.pop(function, None)
            self._changes[function] += 1
            if self._changes[function] >= _MOST_TRACES:
                self._slow_down("eager", f"{function.__name__} uses '{name}', which keeps changing")
        if function not in self.prepared:
            self.prepared[function] = self._prepare(function)
        self.prepared[function](active)

    def _slow_down(self, engine: str, reason: object) -> None:
        if _ENGINES.index(engine) > _ENGINES.index(self.engine):
            self.notice = f"Running {_SLOWER[engine]}, which is slower: {reason}"
            logger.warning("%s", self.notice)
            self.engine = engine

    def use_only_python(self, reason: str) -> None:
        """Trace nothing from now on."""
        if self._fastest != "eager":
            self._slow_down("eager", reason)
            self._fastest = "eager"
            self.prepared.clear()

    def _traced(self, function: StepFunction, around_modules: bool = False) -> Trace:
        """Trace a function, and watch the Python values that it uses unless a recipe fixes them."""
        watch = Watch()
        with nullcontext() if self.recipe else watch.recording(), seeded(0, self.state.device):
            traced = trace(function, self.state.of_seed(0), around_modules)
        if name := watch.changed:
            raise UntraceableError(f"{function.__name__} changes the Python value '{name}'")
        if around_modules and watch.has_seen_users_code:
            raise UntraceableError("That code may read what a module keeps from its last call")
        if not self.recipe:
            self._watches[function] = watch
        return traced

    def _prepare(self, function: StepFunction) -> Callable[[Mask], None]:
        if self._fastest == "eager" or self._changes[function] >= _MOST_TRACES:
            return partial(self.run_eagerly, function)
        traced = cache(partial(self._traced, function))
        try:
            if self._fastest == "compiled":
                try:
                    return self._compiled(function, traced)
                except UnsupportedError as reason:
                    self._slow_down("traced", reason)
            return self._replayed(function, traced)
        except UntraceableError as error:
            untraceable = str(error)
        with suppress(UntraceableError):
            around_modules = self._traced(function, around_modules=True)
            self._slow_down("partly traced", untraceable)
            return partial(self._for_each_seed, function, around_modules)
        # If the fault is in the function itself, this raises it.
        with seeded(0, self.state.device), torch.enable_grad():
            function({name: x.clone() for name, x in self.state.of_seed(0).items()})
        self._slow_down("eager", untraceable)
        return partial(self.run_eagerly, function)

    def _cache_key(self, function: StepFunction, *details: object) -> str | None:
        """Return what a function's graph is filed under, or None if there is no recipe."""
        if not self.recipe:
            return None
        return repr((self.recipe, function.__qualname__, *details))

    def _compiled(
        self, function: StepFunction, traced: Callable[[], Trace]
    ) -> Callable[[Mask], None]:
        example = self.state.of_seed(0)
        shapes = {name: tuple(tensor.shape) for name, tensor in example.items()}
        library = toolchain.load(lambda: lower(traced(), shapes), self._cache_key(function, shapes))
        return toolchain.CompiledStep(library, self.state, lambda: self.threads)

    def _replayed(
        self, function: StepFunction, traced: Callable[[], Trace]
    ) -> Callable[[Mask], None]:
        """Return what runs a function's graph: for all seeds at once, or else for each."""
        tensors = self.state.tensors
        shapes = {name: tensor.shape for name, tensor in tensors.items()}
        key = self._cache_key(function, shapes, self.state.device)
        found = _GRAPHS[key] if key in _GRAPHS else self._with_seed_axis(traced())
        if key is not None:
            _GRAPHS[key] = found
        if found.has_seed_axis:
            return self._for_all_seeds(found)
        return partial(self._for_each_seed, function, found)

    def _with_seed_axis(self, traced: Trace) -> Trace:
        """Return a trace for all the seeds at once, where that can be had and is of use."""
        if traced.is_random or self.state.seeds == 1:
            return traced
        try:
            graph = over_seeds(traced, [self.state.tensors[name] for name in traced.reads])
        except RuntimeError:
            return traced
        return replace(traced, graph=graph, has_seed_axis=True)

    def _for_all_seeds(self, traced: Trace) -> Callable[[Mask], None]:
        inputs = [self.state.tensors[name] for name in traced.reads]
        targets = [self.state.tensors[name] for name in traced.writes]
        graph = traced.graph.forward
        overwritten = {tensor.untyped_storage().data_ptr() for tensor in targets}

        @torch.inference_mode()
        def run(active: Mask) -> None:
            # A result that is a view of the state would change as others are written back.
            results = [
                result.clone() if result.untyped_storage().data_ptr() in overwritten else result
                for result in graph(*inputs)
            ]
            chosen = None if active.all() else torch.from_numpy(active).to(self.state.device)
            for target, result in zip(targets, results, strict=True):
                if chosen is None:
                    target.copy_(result)
                else:
                    target[chosen] = result[chosen]

        return run

    @contextmanager
    def _own_randomness(self, function: StepFunction, position: int) -> Iterator[None]:
        """Give torch random numbers that depend on the seed and the step, and on nothing else."""
        moment = self.moment(position)
        latest, count = self._draws.get((function, position), (moment, 0))
        count = count + 1 if latest == moment else 1
        self._draws[function, position] = moment, count
        number = zlib.crc32(repr((moment, count, function.__name__)).encode())
        with seeded(number, self.state.device):
            yield

    def _for_each_seed(self, function: StepFunction, traced: Trace, active: Mask) -> None:
        tensors = self.state.tensors
        for position in np.flatnonzero(active).tolist():
            with (
                self._own_randomness(function, position) if traced.is_random else nullcontext(),
                torch.no_grad() if traced.calls_python else torch.inference_mode(),
            ):
                results = traced.graph.forward(*(tensors[name][position] for name in traced.reads))
            for name, result in zip(traced.writes, [x.clone() for x in results], strict=True):
                tensors[name][position] = result

    def run_eagerly(self, function: StepFunction, active: Mask) -> None:
        """Call the Python for each active seed, which needs no preparing."""
        for position in np.flatnonzero(active).tolist():
            values: Values = self.state.of_seed(position)
            with self._own_randomness(function, position), torch.enable_grad():
                results = {name: new.detach().clone() for name, new in function(values).items()}
            require_fitting(function, results, values)
            for name, result in results.items():
                values[name].copy_(result)
