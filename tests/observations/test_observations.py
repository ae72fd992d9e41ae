"""A user's table or NetCDF file becomes the column's target, in an environment and in a run."""

from pathlib import Path

import gymnasium
import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rain
from rain import evaluate, observations
from rain.models.column import LEVELS_HPA, OBSERVED_DEGC
from rain.observations import netcdf
from rain.runs import launch
from tests.helpers import SHARED, needs_shared, saved_run, small

RCE = "RadiativeConvectiveModel-v0"
HPA = np.array([5, 10, 42.5, 100, 500, 1000, 1013.25])


def load_target(path, band=None):
    return observations.load_target([path], LEVELS_HPA, band)


def celsius(hpa):
    """Linear in log pressure, so that interpolating it is exact."""
    return 15.5 + 12.25 * np.log(hpa / 1000)


def table(
    header="pressure_hPa,temperature_degC", line="{p},{t}", unit=lambda p, t: (p, t), point="."
):
    """Return the profile as text. `unit` converts hPa and degC; `point` is the decimal mark."""
    lines = [header]
    for hpa, degc in zip(HPA.tolist(), celsius(HPA).tolist(), strict=True):
        pressure, temperature = (repr(value).replace(".", point) for value in unit(hpa, degc))
        lines.append(line.format(p=pressure, t=temperature))
    return "\n".join(lines) + "\n"


def from_text(text, encoding="utf-8"):
    Path("profile.csv").write_bytes(text.encode(encoding))
    return load_target(Path("profile.csv"))


@pytest.mark.parametrize(
    "text",
    [
        table(),
        table("Pressure (Pa);Temperature (K)", "{p};{t}", lambda p, t: (p * 100, t + 273.15), ","),
        table("TEMP [°C]\tPRES [mb]", "{t}\t{p}"),
        table("site,Pressure H Pa,Temperature Deg C", "A,{p},{t}") + "Total,2670,1\n",
        table("p (hPa)   T (°C)", "  {p}   {t}"),
        table('"p, hPa","T, °C"', '"{p}","{t}"', point=","),
        table("pressure|temperature\nkPa|degF", "{p}|{t}", lambda p, t: (p / 10, t * 1.8 + 32)),
        table("id,level,dew point (C),Temperature (C),note", "7,{p},-99,{t},fine"),
        table("pressure,temperature", unit=lambda p, t: (p, t + 273.15)),
        "Pressure, and temperature, in 2020\n\n"
        + table().replace("\n", "\r\n,\r\n")
        + "Source: us\n",
        table().replace("-", "\u2212") + "700,\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_profiles_as_people_save_them(text, encoding):
    np.testing.assert_allclose(from_text(text, encoding), celsius(LEVELS_HPA))


@given(st.permutations(table().splitlines()[1:]), st.sampled_from(",;\t|"))
def test_order_and_separator_do_not_matter(rows, separator):
    text = "\n".join(["p hPa,T °C", *rows]).replace(",", separator)
    np.testing.assert_allclose(from_text(text, "cp1252"), celsius(LEVELS_HPA))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("pressure,temperature", unit=lambda p, t: (p, t * 1.8 + 32)), "units are ambiguous"),
        (table("pressure,temperature_C", unit=lambda p, t: (p / 10, t)), "units are ambiguous"),
        (table("p_hPa,T_K"), "impossible temperature"),
        (table() + "700,-400\n", "impossible temperature"),
        (table() + "7O0,3\n", "line 9: '7O0'"),
        (table(point=","), "more cells than the header"),
        (table("p_hPa,T_C,temp_C", "{p},{t},0"), "could each be the temperature"),
        (table("a,b"), "no header"),
        ("", "no header"),
    ],
)
def test_doubtful_profiles_are_refused(text, message):
    with pytest.raises(rain.RainError, match=message):
        from_text(text)


LATITUDES = np.array([60.0, 30, 0, -30, -60])


def gridded(
    names=("air", "level", "lat", "time"),
    units=("degC", "millibar"),
    calendar="standard",
    months=12,
    packed=False,
):
    """Write a field of known mean: the profile, plus |latitude| / 10, plus a seasonal cycle."""
    field, level, latitude, time = names
    hpa = HPA[::-1] if packed else HPA
    season = 5 * np.cos(np.arange(months) * np.pi / 6)[:, None, None, None]
    values = celsius(hpa)[:, None, None] + abs(LATITUDES)[:, None] / 10 + season + np.zeros(4)
    with netCDF4.Dataset("grid.nc", "w") as file:
        axes = {
            time: 15 + (30 if calendar == "360_day" else 30.42) * np.arange(months),
            level: hpa * (100 if units[1] == "Pa" else 1),
            latitude: LATITUDES,
            "lon": np.arange(4.0),
        }
        for name, points in axes.items():
            file.createDimension(name, len(points))
            file.createVariable(name, "f8", name)[:] = points
        file[time].setncatts({"units": "days since 0001-01-01", "calendar": calendar})
        file[level].units = units[1]
        variable = file.createVariable(
            field, "i2" if packed else "f4", list(axes), fill_value=-32767
        )
        variable.units = units[0]
        if packed:
            variable.setncatts({"scale_factor": 0.002, "add_offset": 260.0})
        variable[:] = values + (273.15 if units[0] == "K" else 0)
    return Path("grid.nc")


def expected(latitudes=LATITUDES):
    """Return the area mean of `gridded`'s field over some of its latitudes."""
    return celsius(LEVELS_HPA) + np.average(
        abs(latitudes) / 10, weights=np.cos(np.deg2rad(latitudes))
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {
            "names": ("t", "pressure_level", "latitude", "valid_time"),
            "units": ("K", "hPa"),
            "packed": True,
        },
        {"names": ("ta", "plev", "lat", "time"), "units": ("K", "Pa"), "calendar": "360_day"},
        {"calendar": "noleap", "months": 15},
    ],
)
@pytest.mark.parametrize("slab", [7, 10**6])
def test_gridded_files(options, slab, monkeypatch):
    monkeypatch.setattr(netcdf, "SLAB_VALUES", slab)
    path = gridded(**options)
    np.testing.assert_allclose(load_target(path), expected(), atol=1e-3)
    np.testing.assert_allclose(load_target(path, (-5, 45)), expected(LATITUDES[1:3]), atol=1e-3)


def test_missing_values_are_left_out_and_unmarked_ones_refused():
    path = gridded()
    with netCDF4.Dataset(path, "a") as file:
        file["air"][:, :, 0] = np.ma.masked
    np.testing.assert_allclose(load_target(path), expected(LATITUDES[1:]), atol=1e-3)
    with pytest.raises(rain.RainError, match="none of its latitudes"):
        load_target(path, (70, 80))
    with netCDF4.Dataset(path, "a") as file:
        file["air"][0, 0, 1, 0] = -999
    with pytest.raises(rain.RainError, match="impossible temperatures"):
        load_target(path)
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(rain.RainError, match="damaged"):
        load_target(path)


@needs_shared
def test_ncep_gives_the_papers_profile():
    ncep = SHARED / "data/air.mon.ltm.1981-2010.nc"
    # The paper weighs by the cosine of latitude, which gives the cells at the poles no weight.
    without_poles = load_target(ncep, band=(-89, 89))
    np.testing.assert_allclose(without_poles, OBSERVED_DEGC, atol=1e-3, rtol=0)
    np.testing.assert_allclose(load_target(ncep), OBSERVED_DEGC, atol=0.01, rtol=0)
    with pytest.raises(rain.RainError, match="on pressure levels"):
        load_target(SHARED / "data/skt.sfc.mon.1981-2010.ltm.nc")


def test_gymnasium_takes_observations():
    env = gymnasium.make(f"rain:{RCE}", observations=gridded())
    env.reset()
    observation, reward, *_ = env.step([1, 6.5])
    assert reward == pytest.approx(-np.mean((observation - expected()) ** 2), rel=1e-5)


@pytest.mark.slow
def test_a_run_keeps_its_target(capsys):
    config = small(
        "dpg", env=RCE, observations=str(gridded()), latitude_band="-5,45", steps=20, seeds=1
    )
    run = saved_run(config.model_copy(update={"episode_budget": 8}), "run")
    assert abs(run.baselines.default_return + 48_740) > 1000
    Path("grid.nc").unlink()
    Path("run").rename("moved")
    returns = launch.resume(Path("moved"), {"steps": 40}).returns
    np.testing.assert_allclose(
        load_target(Path("moved/target.csv")), expected(LATITUDES[1:3]), atol=1e-3
    )
    evaluate.main(["moved"])
    printed = capsys.readouterr().out
    assert f"{returns[1]:.10g}" in printed
    assert "threshold" not in printed
