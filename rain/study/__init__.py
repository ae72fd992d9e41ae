"""The study that `rain benchmark` runs: the paper's experiments, their cost and their scores."""
