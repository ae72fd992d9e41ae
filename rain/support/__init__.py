"""Utilities for every other package: errors, files, cores, figures and the command line."""
