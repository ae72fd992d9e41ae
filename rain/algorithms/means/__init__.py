"""Learning from time means, without paying the policy to damp the weather."""
