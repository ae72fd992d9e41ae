"""Learn PlaSim's cloud parameters, as functions of a column's state, from satellites."""

import xarray as xr
from observations import FILES, NET_FLUX, targets
from plasim_build import LATITUDES, LONGITUDES, WORK

import rain

FOLDER = WORK / "satellites"
EAST = xr.Dataset(coords={"lon": LONGITUDES}).lon
HELD_OUT = ((EAST >= 45) & (EAST < 90)) | ((EAST >= 180) & (EAST < 225))
WEATHER = {
    **{f"{level}_humidity": "1" for level in ("surface", "low", "middle", "high")},
    "omega": "Pa/s",
    **dict.fromkeys(["log_convective_rain", "log_large_scale_rain"], "1"),
    **dict.fromkeys(["low_wind", "high_wind"], "m/s"),
    **dict.fromkeys(["surface_less_air", "buoyancy", "inversion"], "K"),
}
INPUTS = {
    **WEATHER,
    **{f"usual_{name}": units for name, units in WEATHER.items()},  # over the last 15 days
    **dict.fromkeys(["land", "forest", "sea_ice", "wetness", "albedo"], "1"),
    "surface_pressure": "hPa",
}

problem = rain.Program(
    command=[FOLDER / "coupled"],
    inputs=[FOLDER / "inputs/*", FOLDER / "start/*"],
    restart={"plasim_restart": "plasim_status", "clouds_restart": "clouds_status"},
    parameters=[
        rain.Parameter("low_lowering", low=-0.1, high=0.5, default=0),
        rain.Parameter("high_lowering", low=-0.1, high=0.5, default=0),
        rain.Parameter("convective_cover", low=-0.3, high=0.4, default=0),
        rain.Parameter("log_low_water", low=-2.5, high=1, default=0),
        rain.Parameter("log_high_water", low=-2, high=1.5, default=0),
        rain.Parameter("log_rain_evaporation", low=-2, high=3, default=0),
        rain.Parameter("moistening", low=0, high=0.4, default=0),  # PlaSim's own share is near 0
        rain.Parameter("log_evaporation", low=-1.2, high=0.7, default=0),
        rain.Parameter("log_absorption", low=-1, high=1.5, default=0),
        rain.Parameter("log_vapour", low=-0.7, high=0.7, default=0),
        # The ice has no leads. Its effect is too local to stand out from a year's weather.
        rain.Parameter("log_ice_conduction", low=-1, high=2.5, default=0, prior=(1.2, 0.2)),
    ],
    observe=[rain.Quantity(n, units, name=name) for n, (name, units) in enumerate(INPUTS.items())],
    score=[
        rain.Quantity(-6, "W/m2", scale=30, name="imbalance"),  # `keep` is what holds it
        rain.Quantity(-5, "%", scale=13, name="cloud"),
        rain.Quantity(-4, "W/m2", scale=10, name="longwave"),
        rain.Quantity(-3, "W/m2", scale=20, name="sunlight"),
        rain.Quantity(-2, "mm/day", scale=1.25, name="rain"),
        rain.Quantity(-1, "K", scale=3, name="temperature"),
    ],
    keep={
        "mean": {"imbalance": (NET_FLUX - 1, NET_FLUX + 1)},
        "error": ["temperature"],
        "response": ["seas 4 K warmer"],
    },
    target=targets(FOLDER / "observations"),
    hold_out=dict.fromkeys(FILES, HELD_OUT),
    clock=rain.Clock("0001-12-01", "45min", "360_day"),
    grid={"lat": LATITUDES, "lon": LONGITUDES},
    weights="area",
    substeps=24,  # 18 hours, so that decisions fall at four times of day
    episode_steps=480,  # a year
    options={"sea_warming": 0},
    scenarios={"seas 4 K warmer": {"sea_warming": 4}},
)
