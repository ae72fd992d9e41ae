"""RadiativeConvectiveModel: climlab's column and convective adjustment under RRTMG."""

import contextlib
from functools import cache, cached_property

import numpy as np

from rain.coordinates.fields import Coordinate, Field
from rain.models import column
from rain.models.quiet_climlab import akmaev_adjustment, climlab
from rain.models.rrtmg import CO2_PPM, Radiation
from rain.rollouts.model import Description, Model, Variable
from rain.rollouts.rollout import play_constant
from rain.support.arrays import ZERO_CELSIUS, Array
from rain.support.errors import RainError

TIME_STEP = 86_400.0  # s
WATER_DEPTH = 2.5  # m
START = 288.0  # K
DEFAULT_LAPSE_RATE = 6.5  # K/km
_PRESSURE = (Coordinate("pressure", "hPa", column.LEVELS_HPA),)
_TEMPERATURE = Field("temperature", "degC", _PRESSURE)
_BY_LEVEL = Field("emissivity", "1"), Field("lapse_rate", "K/km", _PRESSURE)

# climlab compiles its adjustment with numba in every process unless told to keep the result.
with contextlib.suppress(AttributeError, RuntimeError):
    akmaev_adjustment.Akmaev_adjustment.enable_caching()


_UPWARDS = column.LEVELS_HPA[::-1]
_PRESSURE_RATIOS = _UPWARDS / np.append(climlab.constants.ps, _UPWARDS[:-1])


def _convected(kelvin: Array, heat_capacity: Array, lapse_rates: Array) -> Array:
    """climlab's convective_adjustment_direct, less its set-up. The surface comes first."""
    exponents = (
        climlab.constants.Rd / climlab.constants.g * (lapse_rates * np.ones_like(kelvin)) / 1e3
    )
    exner = np.cumprod(_PRESSURE_RATIOS**exponents, axis=-1)
    inverse = 1.0 / exner
    potential, weights = kelvin * inverse, exner * heat_capacity
    work = np.zeros(len(_UPWARDS), int), *np.zeros((3, len(_UPWARDS)))
    for index, row in enumerate(potential):
        row[:] = akmaev_adjustment.Akmaev_adjustment(row, weights[index], inverse[index], *work)
    return potential * exner


class RadiativeConvective(Model):
    """A day is one explicit step of radiative heating, then convective adjustment.

    The observation is 16 air temperatures and the surface's, in degrees C. The reward is minus
    their mean squared difference from `target`, where that is not NaN. With `working_emissivity`
    off, the emissivity action is ignored, as it was in the code behind the paper.
    """

    def __init__(
        self,
        copies: int,
        working_emissivity: bool,
        lapse_rate_by_level: bool = False,
        target: Array = column.OBSERVED_DEGC,
        *,
        co2_ppm: float = CO2_PPM,
    ) -> None:
        if not 0 <= co2_ppm <= 1e5:
            raise RainError(f"co2_ppm must lie between 0 and 100,000, not {co2_ppm:g}.")
        self._scored = np.isfinite(target)
        self.working_emissivity = working_emissivity
        self.target = target
        levels = [f"{pressure:.0f}" for pressure in column.LEVELS_HPA]
        lapse_rates = [f"lapse_rate_{p}" for p in levels] if lapse_rate_by_level else ["lapse_rate"]
        description = Description(
            observations=tuple(Variable(f"t_{p}", "degC", -ZERO_CELSIUS, 200.0) for p in levels),
            actions=(
                Variable("emissivity", "1", 0.0, 1.0),
                *(Variable(name, "K/km", 5.5, 9.8) for name in lapse_rates),
            ),
            default_action=np.array([1.0] + [DEFAULT_LAPSE_RATE] * len(lapse_rates)),
            episode_steps=500,
            observation_centre=np.where(self._scored, target, column.OBSERVED_DEGC),
            observation_spread=np.full(len(levels), 20.0),
            reward_spread=10.0,
            reward_units="K^2",
            target=target,
            scenarios={"doubled CO2": {"co2_ppm": 2 * co2_ppm}},
            fields=dict.fromkeys(("observations", "states"), (_TEMPERATURE,))
            | ({"actions": _BY_LEVEL} if lapse_rate_by_level else {}),
        )
        super().__init__(description, copies)
        grid = climlab.column_state(lev=column.LEVELS_HPA[:-1], water_depth=WATER_DEPTH)
        air, surface = grid["Tatm"].domain, grid["Ts"].domain
        self.heat_capacity = np.append(air.heat_capacity, surface.heat_capacity)  # J/m2/K
        self.radiation = Radiation(
            copies, air.lev.points, air.lev.bounds, column.SPECIFIC_HUMIDITY, column.OZONE, co2_ppm
        )

    def _start(self, copy: int, seed: int | None) -> Array:
        return np.full(len(column.LEVELS_HPA), START - ZERO_CELSIUS)

    def _advance(self, action: Array) -> tuple[Array, Array]:
        kelvin = self.observation + ZERO_CELSIUS
        emissivity = action[:, 0] if self.working_emissivity else 1.0
        absorbed = self.radiation.net_downward_flux(kelvin, emissivity)  # W/m2
        absorbed[:, :-1] -= absorbed[:, 1:]  # a layer keeps what does not leave through its base
        kelvin += absorbed * (TIME_STEP / self.heat_capacity)
        adjusted = _convected(kelvin[:, ::-1], self.heat_capacity[::-1], action[:, :0:-1])
        celsius = adjusted[:, ::-1] - ZERO_CELSIUS
        return celsius, self._reward(celsius)

    def _reward(self, celsius: Array) -> Array:
        errors = celsius - self.target
        return -((errors if self._scored.all() else errors.compress(self._scored, 1)) ** 2).mean(1)

    @cached_property
    def control_rewards(self) -> Array:
        """The rewards of default physics, whose spin-up dwarfs the effect of any action."""
        return self._reward(_default_temperatures())


@cache
def _default_temperatures() -> Array:
    model = RadiativeConvective(1, working_emissivity=False)
    return play_constant(model, model.description.default_action).observations[1:, 0]
