"""Run a compiled model, which calls `rain_step` to exchange values with RAIN.

From the top down, `simulator` opens a `session` for each simulation. A session is one or more runs
of the program, each of which `recorded_run` replays from `recordings` where it can. A real `run`
starts a `process`, and answers its calls through `pipes`.
"""
