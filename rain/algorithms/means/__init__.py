"""Learn from targets that are time means, without paying the policy to damp the weather.

`visits` measures the bias as training runs. `reward` turns it into a reward that any algorithm can
learn from, and `replay` and `responses` keep what TMAC needs instead, and `watch` checks it.

A decision is one step of the agent. A value is one of the numbers that are scored at a point. A
part is a set of values whose observations share their periods.
"""
