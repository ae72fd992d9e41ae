"""The settings of a run: their types and limits, and how they are read from files and flags.

Nothing here imports torch, which takes seconds, so a mistake in a setting is reported at once.
"""
