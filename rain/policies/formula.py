"""A short formula that stands for a policy: a sparse polynomial for each action."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rain.rollouts.model import Variable, bounds
from rain.support.arrays import Array


class Scaling(NamedTuple):
    """An input is held within the range that was fitted, since a polynomial soars outside it."""

    least: float
    most: float
    centre: float
    spread: float


class Term(NamedTuple):
    """A coefficient times some scaled inputs, given by their places. A constant has none."""

    coefficient: float
    factors: tuple[int, ...]


@dataclass(frozen=True)
class Formula:
    """Each action is the sum of its terms, held within its bounds."""

    scalings: dict[int, Scaling]  # of the inputs that are used
    terms: tuple[tuple[Term, ...], ...]  # for each action
    observations: tuple[Variable, ...]
    actions: tuple[Variable, ...]

    @property
    def constants(self) -> dict[str, Array]:
        """It has no arrays for an export to declare."""
        return {}

    def __call__(self, observation: ArrayLike) -> Array:
        """Map observations of shape (..., n) to actions of shape (..., m)."""
        x = np.asarray(observation, float)
        scaled = {
            place: (x[..., place].clip(each.least, each.most) - each.centre) / each.spread
            for place, each in self.scalings.items()
        }
        action = np.zeros((*x.shape[:-1], len(self.actions)))
        for index, terms in enumerate(self.terms):
            for coefficient, factors in terms:
                action[..., index] += coefficient * np.prod([scaled[n] for n in factors], 0)
        return action.clip(*bounds(self.actions))

    def lines(self) -> Iterator[str]:
        """Yield it as text, in which [name] is a scaled input."""
        names = [f"[{variable.name}]" for variable in self.observations]
        for place, (least, most, centre, spread) in self.scalings.items():
            name = self.observations[place].name
            shifted = f"{name} {'+' if centre < 0 else '-'} {abs(centre):g}"
            yield f"{names[place]} = ({shifted}) / {spread:g}, from {least:g} to {most:g}"
        for variable, (constant, *terms) in zip(self.actions, self.terms, strict=True):
            parts = [f"{constant.coefficient:g}"]
            for coefficient, factors in terms:
                sign = "-" if coefficient < 0 else "+"
                parts.append(f"{sign} {abs(coefficient):g} {''.join(names[n] for n in factors)}")
            yield f"{variable.name} = {' '.join(parts)}"

    def as_record(self) -> dict[str, Any]:
        """Return plain values."""
        return asdict(self)

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Formula":
        """Return what `as_record` was given."""
        return cls(
            {int(place): Scaling(*map(float, each)) for place, each in record["scalings"].items()},
            tuple(
                tuple(Term(float(size), tuple(map(int, factors))) for size, factors in terms)
                for terms in record["terms"]
            ),
            tuple(Variable(**each) for each in record["observations"]),
            tuple(Variable(**each) for each in record["actions"]),
        )
