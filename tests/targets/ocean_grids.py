"""Curvilinear grids, with their cells' corners."""

import numpy as np
import xarray as xr


def _turned(north, east, tilt):
    """Return the latitudes and longitudes of points on a sphere whose pole has been tilted."""
    north, east, tilt = np.deg2rad(north), np.deg2rad(east), np.deg2rad(tilt)
    x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    x, z = x * np.cos(tilt) - z * np.sin(tilt), x * np.sin(tilt) + z * np.cos(tilt)
    return np.rad2deg(np.arcsin(z)), np.rad2deg(np.arctan2(y, x))


def rotated_grid(rows, columns, tilt=37.0, north=80.0, east=180.0):
    """Return a `grid` that reaches so far each way from the origin of a tilted sphere."""
    along, across = np.linspace(-north, north, rows + 1), np.linspace(-east, east, columns + 1)
    edges = np.array(np.meshgrid(along, across + 0.3, indexing="ij"))
    corners = [edges[:, :-1, :-1], edges[:, :-1, 1:], edges[:, 1:, 1:], edges[:, 1:, :-1]]
    lat, lon = _turned(*np.mean(corners, 0), tilt)
    lat_bnds, lon_bnds = _turned(*np.stack(corners, -1), tilt)
    return {"lat": lat, "lon": lon, "lat_bnds": lat_bnds, "lon_bnds": lon_bnds}


def on_rotated_grid(values, grid):
    """Return a dataset such as an ocean model writes."""
    dims = ("j", "i")
    positions = {
        name: (dims, grid[name], {"units": units, "bounds": f"{name}_bnds"})
        for name, units in (("lat", "degrees_north"), ("lon", "degrees_east"))
    }
    corners = {name: ((*dims, "nv"), grid[name]) for name in ("lat_bnds", "lon_bnds")}
    return xr.Dataset({"x": (dims, values, {"units": "K"}), **corners}, positions)
