"""What a NetCDF file says of its temperature, levels, areas and times."""
