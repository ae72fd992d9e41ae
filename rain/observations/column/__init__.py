"""The RCE column's target: the annual, area mean of an air temperature."""
