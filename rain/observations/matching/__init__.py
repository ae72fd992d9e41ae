"""Put observations on a model's grid, clock and units.

Start with reading.py, which takes the steps in order. The other modules each do one of them:

- Opening what the user gave: observations, inputs, seasonal_files and model_grid.
- Time: periods and timetable, from which by_date, by_position, for_hindcasts and yearless make a
schedule.
- Space: space, which uses levels, overlaps, polygons, regridding and placing.
- Values: conversion, fill_values and holding_out.

The result is a `Record`. What was found or assumed on the way is collected in `Findings`, whose
messages call the target "it", because its name is put before them.
"""
