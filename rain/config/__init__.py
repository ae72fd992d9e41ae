"""Typed settings. Nothing here imports torch, so that mistakes are answered at once."""
