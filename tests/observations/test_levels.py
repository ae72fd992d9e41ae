"""Each kind of vertical coordinate is either converted to pressure or refused."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from rain import RainError
from rain.envs.rendering import Comparison, Track
from rain.models.column import LEVELS_HPA
from rain.observations import netcdf
from rain.observations.profile import interpolate
from rain.rollouts.description import Description, Variable
from tests.observations.samples import (
    CLEAN,
    HPA,
    KELVIN,
    assert_target,
    celsius_at,
    grid,
    load,
    saved,
)

# These are the coefficients of hybrid levels, on which p = A p0 + B ps.
A = np.array([0.004, 0.05, 0.15, 0.1, 0.03, 0.0])
B = np.array([0.0, 0.0, 0.1, 0.4, 0.8, 0.995])
HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"


def smooth(hpa):
    """Kelvin, linear in log pressure, so that interpolating it is exact."""
    return 288 + 18 * np.log(hpa / 1000)


def on_model_levels(a=A, b=B, **attributes):
    """Return a field on hybrid levels, with its surface pressure but without the coefficients."""
    surface = xr.DataArray(
        [[101500.0, 70000], [103000, 99000]], {"lat": [-45.0, 45], "lon": [0.0, 180]}
    )
    pascals = xr.DataArray(a, dims="lev") * 1e5 + xr.DataArray(b, dims="lev") * surface
    field = xr.Dataset(
        {"T": smooth(pascals / 100).assign_attrs(units="K"), "PS": surface.assign_attrs(units="Pa")}
    )
    return field.assign_coords(lev=("lev", a + b, attributes))


def cesm():
    """Return the field as CESM writes it, with nominal pressures on its vertical axis."""
    field = on_model_levels().assign(hyam=("lev", A), hybm=("lev", B), P0=1e5)
    return field.assign_coords(lev=("lev", 1000 * (A + B), {"units": "hPa"}))


def cdo():
    """Return the field as CDO writes it, with numbered levels and the logarithm of ps."""
    field = on_model_levels().assign(
        hyam=("nhym", np.r_[1, A * 1e5], {"units": "Pa"}), hybm=("nhym", np.r_[0, B])
    )
    field["lnsp"] = np.log(field.PS).expand_dims(lev_2=1).drop_attrs()
    terms = {"long_name": "hybrid level", "formula_terms": "ap: hyam b: hybm ps: aps"}
    return field.drop_vars("PS").assign_coords(lev=("lev", np.arange(2, 8), terms))


def with_pressure(**attributes):
    """Return the field with a variable that holds the pressure at every point."""
    field = on_model_levels(**attributes)
    field["PL"] = (1e5 * np.exp((field["T"] - 288) / 18)).assign_attrs(
        units="Pa", long_name="mid_level_pressure"
    )
    return field


SIGMA = (A + B - 0.004) / 0.996
LAYOUTS = {
    "cesm": cesm,
    "cdo": cdo,
    "ap": lambda: on_model_levels(standard_name=HYBRID, formula_terms="ap: x b: y ps: PS").assign(
        x=("lev", A * 1e5), y=("lev", B)
    ),
    "a": lambda: on_model_levels(formula_terms="p0: r a: x b: y ps: PS").assign(
        x=("lev", A * 2), y=("lev", B), r=5e4
    ),
    "sigma": lambda: on_model_levels(
        0.004 * (1 - SIGMA), SIGMA, formula_terms="sigma: s ps: PS ptop: top"
    ).assign(s=("lev", SIGMA), top=400.0),
    "layers": lambda: with_pressure(units="layer"),
    "heights": lambda: with_pressure(units="m"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("slab", [5, 10**6])
def test_model_levels_with_their_pressure_are_read(layout, slab, monkeypatch, caplog):
    monkeypatch.setattr(netcdf, "SLAB_VALUES", slab)
    assert_target(load(saved(LAYOUTS[layout]())), smooth(LEVELS_HPA) - 273.15)
    assert "below ground" in caplog.text


@pytest.mark.parametrize(
    ("values", "attributes", "message"),
    [
        (HPA[::-1], {"units": "m"}, "heights"),
        (HPA, {"long_name": "altitude"}, "heights"),
        (np.r_[992.6, HPA[1:-1], 3.6], {"units": "hPa"}, "model levels"),
        (HPA, {"units": "hPa", "standard_name": HYBRID}, "model levels"),
        (HPA, {"units": "level"}, "model levels"),
        (HPA / 1000, {}, "model levels"),
        (np.arange(128, 138), {}, "model levels"),
        (HPA, {"units": "K"}, "not on pressure levels"),
    ],
)
def test_levels_that_are_not_pressures_are_refused(values, attributes, message):
    with pytest.raises(RainError, match=message):
        load(saved(grid().rename(level="lev").assign_coords(lev=("lev", values, attributes))))


def test_hybrid_levels_need_the_surface_pressure():
    with pytest.raises(RainError, match=r"model levels.*surface pressure"):
        load(saved(cesm().drop_vars("PS")))


def test_pressure_for_each_site_as_in_rfmip(caplog):
    pascals = np.array([HPA, HPA, HPA]) * 100
    warmth = np.array([[0, 4, 8], [9, 9, 9]])[..., None]
    air = {"units": "K", "standard_name": "air_temperature"}
    pressure = {"units": "Pa", "standard_name": "air_pressure"}
    sites = xr.Dataset(
        {
            "temp_level": (("expt", "site", "level"), KELVIN + warmth, air),
            "temp_layer": (("expt", "site", "layer"), KELVIN[1:] + warmth, air),
            "pres_level": (("site", "level"), pascals, pressure),
            "pres_layer": (("site", "layer"), pascals[:, 1:] * 1.1, pressure),
            "profile_weight": ("site", [0.625, 0.25, 0.125]),
            "lat": ("site", [-60.0, 0, 60]),
            "time": ("site", [0, 1, 200], {"units": "days since 2014-01-01"}),
        }
    )
    assert_target(load(saved(sites)), CLEAN + 2)
    assert "The first is used" in caplog.text
    assert_target(load("data.nc", band=(-30, 30)), CLEAN + 4)


def test_soundings_in_netcdf_keep_their_own_levels():
    for name, hpa, warmer in (("a.nc", HPA, 0), ("b.nc", np.sort(np.r_[HPA, 400, 150]), 6)):
        seconds = ("time", np.arange(len(hpa)), {"units": f"seconds since 2001-01-0{warmer + 1}"})
        values = {
            "pres": ("time", hpa, {"units": "hPa"}),
            "tdry": ("time", celsius_at(hpa) + warmer, {"units": "C"}),
        }
        saved(xr.Dataset(values, {"time": seconds}), name)
    assert_target(load("?.nc"), CLEAN + 3)


@given(st.dictionaries(st.integers(1, 1100), st.floats(-90, 40), min_size=1))
def test_interpolation_agrees_with_numpy_and_never_extrapolates(points):
    hpa, values = np.array(list(points.items())).T
    order = np.argsort(hpa)
    expected = np.interp(np.log(LEVELS_HPA), np.log(hpa[order]), values[order], np.nan, np.nan)
    assert_target(interpolate(np.r_[hpa, 5], np.r_[values, np.nan], LEVELS_HPA), expected, 1e-9)


@pytest.mark.parametrize(
    ("top", "said"),
    [(150, "by 50.0% at 200 hPa."), (300, "RMS error is 4.0 K, and the default model's 8.0 K")],
)
def test_pictures_leave_out_levels_not_observed(top, said):
    from rain.envs.rendering import rce

    target = np.where(top <= LEVELS_HPA, CLEAN, np.nan)
    description = Description(
        observations=tuple(Variable(f"t_{p}", "degC") for p in LEVELS_HPA),
        actions=(Variable("emissivity", "1", 0, 1), Variable("lapse_rate", "K/km", 5.5, 9.8)),
        default_action=np.array([1, 6.5]),
        episode_steps=1,
        observation_centre=CLEAN,
        observation_spread=np.ones(17),
        reward_spread=1.0,
        reward_units="K^2",
        target=target,
    )
    agent, default = (np.array([CLEAN, CLEAN + error]) for error in (4, 8))
    ours, theirs = (Track(str(x[1, 0]), "k", x, x, np.array([[1, 6.0]])) for x in (agent, default))
    episode = Comparison("Seed 1", description, ours, [theirs], abs)
    figure, caption = rce.figures(episode)["episode"]
    figure.savefig("episode.png")
    assert said in caption
    assert "not scored: 10, 20, 30, 50, 70, 100" in caption
    assert "nan" not in caption + "".join(t.get_text() for axes in figure.axes for t in axes.texts)
