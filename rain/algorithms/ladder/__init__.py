"""The parts of `auto`, which climbs from constants to a linear rule to a network.

It learns only from trials, which are runs of the model under a frozen policy. `recording` plays
one. `lagged_response` and `correction` make up the `forecast` of what another policy would do, and
`proposals` find the next one to try. `climb` puts these in order, and `choice` picks the result.
"""
