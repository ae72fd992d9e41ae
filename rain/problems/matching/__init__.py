"""Match a problem's target and weights, in whatever form, with the quantities that it scores.

Start with matched.py. It gets a record for each quantity from plain_arrays.py or labelled.py, and
assembly.py joins those into one target. `rain.observations.matching` does the regridding, and
matches the dates and units.
"""
