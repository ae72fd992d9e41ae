"""Say what is wrong with a run, as labelled residuals with their sampling error.

A `Plan` says how long to play. An `Accumulator` follows the run, and gives a `Score` for each
controller. The return, the calibration of constants, skill and verification all read those scores.
"""
