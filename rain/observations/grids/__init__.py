"""What a NetCDF file or an xarray object says of a field: its places, levels and times."""
