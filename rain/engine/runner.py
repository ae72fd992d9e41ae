"""Run step functions over all seeds, by whichever of three methods suits the machine."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray

from rain.engine.cpp import toolchain
from rain.engine.cpp.lowering import lower
from rain.engine.cpp.values import UnsupportedError
from rain.engine.state import SeedState, StepFunction
from rain.engine.tracing import Trace, over_seeds, require_fitting, trace

logger = logging.getLogger(__name__)

Mask = NDArray[np.bool_]
_GRAPHS: dict[str, Trace] = {}  # graphs over all seeds, by recipe, for a worker's later trials


class Runner:
    """Prepares each step function on its first use, and applies it to the seeds.

    Args:
        state: The tensors that the functions read and write.
        engine: "compiled" runs generated C++, "traced" runs one ATen graph for all seeds, and
            "eager" calls the Python for each seed. What cannot be compiled is traced.
        recipe: A key that stands in for the graphs in the cache, so that a warm start needs no
            tracing. Give one only if it is sure to change whenever a graph would, for given shapes
            of the state.
    """

    def __init__(self, state: SeedState, engine: str, recipe: str | None = None) -> None:
        self.state = state
        self.engine = engine
        if engine == "compiled" and state.device.type != "cpu":
            self.engine = "traced"
        self.recipe = recipe
        self.threads = 1
        self.prepared: dict[StepFunction, Callable[[Mask], None]] = {}

    def __call__(self, function: StepFunction, active: Mask) -> None:
        """Apply `function` to the state of each active seed."""
        if function not in self.prepared:
            self.prepared[function] = self._prepare(function)
        self.prepared[function](active)

    def _prepare(self, function: StepFunction) -> Callable[[Mask], None]:
        if self.engine == "compiled":
            try:
                return self._compile(function)
            except UnsupportedError as reason:
                logger.warning("Running the traced graph, which is slower: %s", reason)
                self.engine = "traced"
        if self.engine == "traced":
            return self._trace(function)
        return partial(self.run_eagerly, function)

    def _cache_key(self, function: StepFunction, *details: object) -> str | None:
        """Return what a function's graph is filed under, or None if there is no recipe."""
        if not self.recipe:
            return None
        return repr((self.recipe, function.__qualname__, *details))

    def _compile(self, function: StepFunction) -> Callable[[Mask], None]:
        example = self.state.of_seed(0)
        shapes = {name: tuple(tensor.shape) for name, tensor in example.items()}
        library = toolchain.load(
            lambda: lower(trace(function, example), shapes),
            self._cache_key(function, shapes),
        )
        return toolchain.CompiledStep(library, self.state, lambda: self.threads)

    def _graph_over_seeds(self, function: StepFunction) -> Trace:
        """Return a function's graph for all seeds at once, tracing it only if it is new."""
        tensors = self.state.tensors
        shapes = {name: tensor.shape for name, tensor in tensors.items()}
        key = self._cache_key(function, shapes, self.state.device)
        if key is not None and key in _GRAPHS:
            return _GRAPHS[key]
        one_seed = trace(function, self.state.of_seed(0))
        inputs = [tensors[name] for name in one_seed.reads]
        all_seeds = replace(one_seed, graph=over_seeds(one_seed, inputs))
        if key is not None:
            _GRAPHS[key] = all_seeds
        return all_seeds

    def _trace(self, function: StepFunction) -> Callable[[Mask], None]:
        traced = self._graph_over_seeds(function)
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

    def run_eagerly(self, function: StepFunction, active: Mask) -> None:
        """Call the Python for each active seed, which needs no preparing."""
        for index in np.flatnonzero(active).tolist():
            values = self.state.of_seed(index)
            with torch.enable_grad():
                results = {name: new.detach().clone() for name, new in function(values).items()}
            require_fitting(function, results, values)
            for name, result in results.items():
                values[name].copy_(result)
