"""The one description of a network, its NumPy form, and the exporters."""
