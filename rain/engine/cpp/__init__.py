"""Turn a traced graph into one C++ function, then build, cache and load it."""
