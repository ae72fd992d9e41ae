"""Read the places, levels and times of a field in a NetCDF file or an xarray object."""
