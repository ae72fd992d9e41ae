"""Make the radiative-convective column's target: the annual, area mean of air temperature."""
