"""Put a labelled field on a model's grid, clock and units. reading.py takes the steps in order."""
