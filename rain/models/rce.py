r"""RadiativeConvectiveModel: a column of air in radiative-convective equilibrium.

Sixteen layers of air lie over 2.5 m of water, and all start at 288 K. Each step of
:math:`\Delta t` = 1 day first heats every layer, and the surface, by radiation:

.. math::

    T_i \leftarrow T_i + \frac{\Delta t}{C_i} (F_i - F_{i+1})

Here :math:`C_i` is the heat capacity (J/m2/K), and :math:`F_i` is the net downward flux (W/m2) at
the top of layer :math:`i`, from clear-sky RRTMG. No flux leaves through the base of the water.

Convective adjustment (Akmaev 1991, as in climlab) then mixes any layers whose temperature falls
with height faster than the critical lapse rate :math:`\Gamma`. It conserves :math:`\sum C_i T_i`,
and leaves the mixed layers with

.. math::

    T \propto p^{R_d \Gamma / g}

where :math:`p` is the pressure, :math:`R_d` is the gas constant of dry air and :math:`g` is
gravity. The agent sets :math:`\Gamma` (K/km) and the surface's longwave emissivity. Humidity and
ozone are fixed.
"""

import contextlib
from functools import cache, cached_property

import numpy as np

from rain.coordinates.fields import Coordinate, Field
from rain.models import column
from rain.models.quiet_climlab import akmaev_adjustment, climlab
from rain.models.rrtmg import CO2_PPM, Radiation
from rain.rollouts.description import Description, Variable
from rain.rollouts.model import Model
from rain.rollouts.rollout import play_constant
from rain.support.arrays import ZERO_CELSIUS, Array
from rain.support.errors import RainError

TIME_STEP = 86_400.0  # s
WATER_DEPTH = 2.5  # m
START = 288.0  # K
DEFAULT_LAPSE_RATE = 6.5  # K/km
_PRESSURE = (Coordinate("pressure", "hPa", column.LEVELS_HPA),)
_TEMPERATURE = Field("temperature", "degC", _PRESSURE)
_ACTIONS_BY_LEVEL = (Field("emissivity", "1"), Field("lapse_rate", "K/km", _PRESSURE))

# climlab compiles its adjustment with numba in every process unless told to keep the result.
with contextlib.suppress(AttributeError, RuntimeError):
    akmaev_adjustment.Akmaev_adjustment.enable_caching()


_UPWARDS = column.LEVELS_HPA[::-1]  # hPa, from the surface up
#: Each level's pressure, divided by that of the level below it.
_PRESSURE_RATIOS = _UPWARDS / np.append(climlab.constants.ps, _UPWARDS[:-1])


def _convective_adjustment(kelvin: Array, heat_capacity: Array, lapse_rates: Array) -> Array:
    """Return temperatures in which no lapse rate exceeds the critical one.

    This is climlab's `convective_adjustment_direct`, without the set-up that it repeats in every
    call. Levels run from the surface up.

    Args:
        kelvin: The temperatures, of shape (column, level).
        heat_capacity: That of each level, in J/m2/K.
        lapse_rates: The critical lapse rates in K/km, of shape (column, 1) or (column, level).
    """
    lapse_rates = lapse_rates * np.ones_like(kelvin)
    exponents = climlab.constants.Rd / climlab.constants.g * lapse_rates / 1e3
    # With this Exner function, potential temperature is uniform at the critical lapse rate.
    exner = np.cumprod(_PRESSURE_RATIOS**exponents, axis=-1)
    inverse_exner = 1.0 / exner
    potential_temperature = kelvin * inverse_exner
    weights = exner * heat_capacity
    # climlab's routine takes four work arrays: one of integers and three of floats.
    integer_work = np.zeros(len(_UPWARDS), int)
    float_work = tuple(np.zeros((3, len(_UPWARDS))))
    for index, profile in enumerate(potential_temperature):
        profile[:] = akmaev_adjustment.Akmaev_adjustment(
            profile, weights[index], inverse_exner[index], integer_work, *float_work
        )
    return potential_temperature * exner


class RadiativeConvective(Model):
    """Copies of the column, which take a step of one day together.

    The observation is 16 air temperatures from the top down and then the surface's, in degC. The
    reward is minus their mean squared difference from `target`, in K^2.

    Args:
        copies: The number of columns.
        working_emissivity: Whether the emissivity action reaches the radiation. If not, it is
            ignored, as it was in the code behind the paper.
        lapse_rate_by_level: Whether the agent sets a critical lapse rate for each level, top
            first, in place of one for the whole column.
        target: The observed temperature at each level, in degC. A level with NaN is not scored.
        co2_ppm: The concentration of carbon dioxide, in parts per million by volume.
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
        fields: dict[str, tuple[Field, ...]] = {
            "observations": (_TEMPERATURE,),
            "states": (_TEMPERATURE,),
        }
        if lapse_rate_by_level:
            lapse_rates = [f"lapse_rate_{level}" for level in levels]
            fields["actions"] = _ACTIONS_BY_LEVEL
        else:
            lapse_rates = ["lapse_rate"]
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
            fields=fields,
        )
        super().__init__(description, copies)
        grid = climlab.column_state(lev=column.LEVELS_HPA[:-1], water_depth=WATER_DEPTH)
        air = grid["Tatm"].domain
        surface = grid["Ts"].domain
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
        lapse_rates = action[:, 1:]
        # The model's levels run from the top down, and the adjustment's from the surface up.
        adjusted = _convective_adjustment(
            kelvin[:, ::-1], self.heat_capacity[::-1], lapse_rates[:, ::-1]
        )
        celsius = adjusted[:, ::-1] - ZERO_CELSIUS
        return celsius, self._reward(celsius)

    def _reward(self, celsius: Array) -> Array:
        errors = celsius - self.target
        if not self._scored.all():
            errors = errors.compress(self._scored, axis=1)
        return -(errors**2).mean(axis=1)

    @cached_property
    def control_rewards(self) -> Array:
        """The rewards of default physics, whose spin-up dwarfs the effect of any action."""
        return self._reward(_default_temperatures())


@cache
def _default_temperatures() -> Array:
    """Return the (step, level) temperatures of an episode under default physics, in degC."""
    model = RadiativeConvective(1, working_emissivity=False)
    return play_constant(model, model.description.default_action).observations[1:, 0]
