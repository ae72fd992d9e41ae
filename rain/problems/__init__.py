"""A user's tuning problem: its description, its episodes and their rewards.

`Problem` and `Program` hold what the user wrote. `task.build_task` builds the model and matches the
target to it. `examination.examine` then runs trial episodes, and `ProblemModel` offers the result
to the rest of RAIN as a batch of environments.
"""
