"""The built-in physics, one file each."""
