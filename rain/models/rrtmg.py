"""Compute clear-sky RRTMG fluxes for many columns at once, with the Fortran in climt's wheels.

The sun, the surface albedo and the well-mixed gases are fixed at the values below. There are no
clouds and no aerosols.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from rain.support.arrays import Array
from rain.support.errors import RainError

SOLAR_CONSTANT = 1365.0  # W/m2
COS_ZENITH = 0.25  # so that the insolation is the global mean, a quarter of the solar constant
ALBEDO = 0.25  # of the surface
CO2_PPM = 348.0
GASES = {"methane": 1650e-9, "nitrous_oxide": 306e-9, "oxygen": 0.21}  # mol/mol

# climt's components spend as long on checking their inputs as on a column's physics, so their
# Fortran is called directly. These are its arguments, in order.
_ATMOSPHERE = """air_pressure air_pressure_on_interface_levels air_temperature interfaces
    surface_temperature vapour mole_fraction_of_ozone_in_air mole_fraction_of_carbon_dioxide_in_air
    mole_fraction_of_methane_in_air mole_fraction_of_nitrous_oxide_in_air
    mole_fraction_of_oxygen_in_air"""
_RESULTS = "up down heating clear_up clear_down clear_heating"
_CLOUD = """mass_content_of_cloud_ice_in_atmosphere_layer
    mass_content_of_cloud_liquid_water_in_atmosphere_layer cloud_ice_particle_size
    cloud_water_droplet_radius"""
_LONGWAVE = f"""columns layers {_ATMOSPHERE}
    mole_fraction_of_cfc11_in_air mole_fraction_of_cfc12_in_air
    mole_fraction_of_cfc22_in_air mole_fraction_of_carbon_tetrachloride_in_air
    surface_longwave_emissivity cloud_area_fraction_in_atmosphere_layer
    longwave_optical_thickness_due_to_aerosol {_RESULTS} longwave_optical_thickness_due_to_cloud
    {_CLOUD}"""
_SHORTWAVE = f"""columns layers day solar_cycle sun {_ATMOSPHERE}
    surface_albedo_for_direct_shortwave
    surface_albedo_for_direct_near_infrared surface_albedo_for_diffuse_shortwave
    surface_albedo_for_diffuse_near_infrared cos_zenith cloud_area_fraction_in_atmosphere_layer
    {_RESULTS} shortwave_optical_thickness_due_to_aerosol single_scattering_albedo_due_to_aerosol
    aerosol_asymmetry_parameter aerosol_optical_depth_at_55_micron
    shortwave_optical_thickness_due_to_cloud single_scattering_albedo_due_to_cloud
    cloud_asymmetry_parameter cloud_forward_scattering_fraction {_CLOUD}"""
_WATER_MOLAR_MASS = 18.02  # g/mol


def _load_schemes() -> tuple[Any, Any, float]:
    """Return climt's longwave and shortwave components, and its solar constant in W/m2."""
    try:
        import climt
        import sympl

        longwave = climt.RRTMGLongwave(
            cloud_overlap_method="clear_only", calculate_interface_temperature=False
        )
        shortwave = climt.RRTMGShortwave(cloud_overlap_method="clear_only", ignore_day_of_year=True)
    except ImportError as error:
        raise RainError(
            "The RCE environments need the compiled RRTMG in climt's wheels, which is missing "
            "here. Install RAIN on x86-64 Linux with Python 3.11 or 3.12 (on Windows, use WSL), "
            "or on macOS 15 or later on Apple silicon with either Python. The SCBC environments "
            "work without it."
        ) from error
    return longwave, shortwave, sympl.get_constant("stellar_irradiance", "W/m^2")


class Radiation:
    """RRTMG's longwave and shortwave schemes, on a fixed pressure grid.

    Arguments and results run from the top down. The arrays in `inputs` are laid out as RRTMG wants
    them: (level, column), from the surface up.

    Args:
        columns: The number of columns that each call computes.
        layers_hpa: The pressure in the middle of each layer.
        bounds_hpa: The pressure at each interface, of which there is one more than layers.
        humidity: The specific humidity of each layer, in kg/kg.
        ozone: The ozone in each layer, in mol/mol.
        co2_ppm: The concentration of carbon dioxide, in parts per million by volume.
    """

    def __init__(
        self,
        columns: int,
        layers_hpa: Array,
        bounds_hpa: Array,
        humidity: Array,
        ozone: Array,
        co2_ppm: float,
    ) -> None:
        self._arguments = columns, layers_hpa, bounds_hpa, humidity, ozone, co2_ppm
        self.longwave, self.shortwave, climt_solar_constant = _load_schemes()
        values = {
            "air_pressure": layers_hpa[::-1, None],
            "air_pressure_on_interface_levels": bounds_hpa[::-1, None],
            "specific_humidity": humidity[::-1, None],
            "mole_fraction_of_ozone_in_air": ozone[::-1, None],
            "mole_fraction_of_carbon_dioxide_in_air": co2_ppm / 1e6,
            "zenith_angle": np.arccos(COS_ZENITH),
            # Scaling the flux leaves climt's process-wide solar constant alone.
            "flux_adjustment_for_earth_sun_distance": SOLAR_CONSTANT / climt_solar_constant,
            **{f"mole_fraction_of_{gas}_in_air": fraction for gas, fraction in GASES.items()},
        }
        sizes = {
            "*": columns,
            "mid_levels": len(layers_hpa),
            "interface_levels": len(bounds_hpa),
            "num_longwave_bands": self.longwave.num_longwave_bands,
            "num_shortwave_bands": self.shortwave.num_shortwave_bands,
            "num_ecmwf_aerosols": self.shortwave.num_ecmwf_aerosols,
        }
        self.inputs: dict[str, Any] = {"time": None}
        for scheme in (self.longwave, self.shortwave):
            for name, properties in scheme.input_properties.items():
                value = ALBEDO if name.startswith("surface_albedo") else values.get(name, 0.0)
                self.inputs[name] = np.full([sizes[dim] for dim in properties["dims"]], value)
        # The share of the layer below in each inner interface, linear in pressure.
        self._share_below = ((bounds_hpa[1:-1] - layers_hpa[:-1]) / np.diff(layers_hpa))[::-1, None]
        self._bind(columns, len(layers_hpa))

    def _bind(self, columns: int, layers: int) -> None:
        """Bind the two Fortran routines to this object's arrays, so a call needs no arguments."""
        import climt
        from climt._components.rrtmg.lw import _rrtmg_lw
        from climt._components.rrtmg.sw import _rrtmg_sw

        inputs = self.inputs
        shared = inputs | {
            "columns": columns,
            "layers": layers,
            "day": 0,
            "solar_cycle": 0.0,
            "sun": inputs["flux_adjustment_for_earth_sun_distance"].item(),
            "cos_zenith": np.cos(inputs["zenith_angle"]),
            "vapour": climt.mass_to_volume_mixing_ratio(
                inputs["specific_humidity"], _WATER_MOLAR_MASS
            ),
            "interfaces": inputs["air_temperature_on_interface_levels"],
        }
        self.routines: list[Callable[[], None]] = []
        self._fluxes = []
        for routine, names in (
            (_rrtmg_lw.rrtm_calculate_longwave_fluxes, _LONGWAVE),
            (_rrtmg_sw.rrtm_calculate_shortwave_fluxes, _SHORTWAVE),
        ):
            results = {}
            for name in _RESULTS.split():
                # Heating rates belong to layers, and fluxes to the interfaces around them.
                levels = layers if "heating" in name else layers + 1
                results[name] = np.zeros((levels, columns))
            available = shared | results
            arguments = [available.get(name) for name in names.split()]
            self.routines.append(partial(routine, *arguments))
            self._fluxes += [results["down"], results["up"]]

    def __reduce__(self) -> tuple[Any, ...]:
        """Unpickle by calling `__init__`, since only that makes climt set up its Fortran."""
        return type(self), self._arguments

    def net_downward_flux(self, kelvin: Array, emissivity: Array | float) -> Array:
        """Return the net downward flux, longwave plus shortwave.

        Args:
            kelvin: The temperatures, of shape (column, layers + 1). The surface's comes last.
            emissivity: The surface's longwave emissivity, for all columns or for each.

        Returns:
            The flux in W/m2, of shape (column, interface), from the top down.
        """
        surface = kelvin[:, -1]
        air = kelvin[:, :-1].T[::-1]  # (layer, column), from the surface up
        interfaces = self.inputs["air_temperature_on_interface_levels"]
        interfaces[0] = surface
        interfaces[-1] = air[-1]
        interfaces[1:-1] = air[1:] + self._share_below * (air[:-1] - air[1:])
        self.inputs["air_temperature"][:] = air
        self.inputs["surface_temperature"][:] = surface
        self.inputs["surface_longwave_emissivity"][:] = emissivity
        for routine in self.routines:
            routine()
        long_down, long_up, short_down, short_up = self._fluxes
        return (long_down - long_up + short_down - short_up)[::-1].T
