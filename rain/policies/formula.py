"""A short formula that stands for a policy: a sparse polynomial for each action."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rain.rollouts.description import Variable, bounds
from rain.support.arrays import Array


class Scaling(NamedTuple):
    """How a formula scales an input x, as z = (clip(x, least, most) - centre) / spread.

    The input is held within the range that was fitted, since a polynomial soars outside it.
    """

    least: float
    most: float
    centre: float
    spread: float


class Term(NamedTuple):
    """A coefficient times some scaled inputs, given by their indices. A constant has none."""

    coefficient: float
    factors: tuple[int, ...]


@dataclass(frozen=True)
class Formula:
    """A stand-in for a policy, in which each action is a sum of terms, held within its bounds."""

    scalings: dict[int, Scaling]  # of the inputs that are used, by index
    terms: tuple[tuple[Term, ...], ...]  # for each action, with the constant first
    observations: tuple[Variable, ...]
    actions: tuple[Variable, ...]

    @property
    def constants(self) -> dict[str, Array]:
        """The arrays that an export must declare, of which a formula, unlike a Policy, has none."""
        return {}

    def __call__(self, observation: ArrayLike) -> Array:
        """Map observations of shape (..., n) to actions of shape (..., m)."""
        x = np.asarray(observation, float)
        scaled = {}
        for index, (least, most, centre, spread) in self.scalings.items():
            scaled[index] = (x[..., index].clip(least, most) - centre) / spread
        action = np.zeros((*x.shape[:-1], len(self.actions)))
        for output, terms in enumerate(self.terms):
            for coefficient, factors in terms:
                product = np.prod([scaled[index] for index in factors], 0)
                action[..., output] += coefficient * product
        return action.clip(*bounds(self.actions))

    def lines(self) -> Iterator[str]:
        """Yield the formula as lines of text, in which [name] stands for a scaled input."""
        scaled_names = [f"[{variable.name}]" for variable in self.observations]
        for index, (least, most, centre, spread) in self.scalings.items():
            sign = "+" if centre < 0 else "-"
            shifted = f"{self.observations[index].name} {sign} {abs(centre):g}"
            yield f"{scaled_names[index]} = ({shifted}) / {spread:g}, from {least:g} to {most:g}"
        for variable, (constant, *terms) in zip(self.actions, self.terms, strict=True):
            parts = [f"{constant.coefficient:g}"]
            for coefficient, factors in terms:
                sign = "-" if coefficient < 0 else "+"
                product = "".join(scaled_names[index] for index in factors)
                parts.append(f"{sign} {abs(coefficient):g} {product}")
            yield f"{variable.name} = {' '.join(parts)}"

    def as_record(self) -> dict[str, Any]:
        """Return the formula as plain values, which can be stored as JSON."""
        return asdict(self)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Formula":
        """Return the formula that `as_record` stored. JSON has turned its indices into text."""
        scalings = {
            int(index): Scaling(*map(float, numbers))
            for index, numbers in record["scalings"].items()
        }
        polynomials = []
        for stored in record["terms"]:
            terms = [Term(float(value), tuple(map(int, factors))) for value, factors in stored]
            polynomials.append(tuple(terms))
        return cls(
            scalings=scalings,
            terms=tuple(polynomials),
            observations=tuple(Variable(**fields) for fields in record["observations"]),
            actions=tuple(Variable(**fields) for fields in record["actions"]),
        )
