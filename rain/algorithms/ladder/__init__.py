"""The parts of `auto`, which climbs from constants to a linear rule to a network.

It learns only from trials, which are runs of the model under a frozen policy. `recording` plays
one. `lagged_response` and `correction` make up the `forecast` of what another policy would do, from
which `outlook` and `fitting` find the next to try. `climb` puts the trials in order, and keeps
its `progress`. `choice` picks the result, and `account` says why.
"""
