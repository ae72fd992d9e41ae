"""The batched interface that every environment has, and playing episodes through it."""
