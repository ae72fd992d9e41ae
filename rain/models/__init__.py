"""Physics: the `Model` interface, a file for each built-in, and users' own models."""
