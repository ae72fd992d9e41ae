"""Turn a traced graph into one C++ function, then build, cache and load it.

`lowering` walks the graph, and finds each operation's C++ in `elementwise` or `structured`. The
statements collect in a `program.Program`, whose source begins with routines.h. `toolchain` builds
that with `compiler` and calls it, and the threads of pool.cpp divide the seeds.
"""
