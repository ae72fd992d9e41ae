"""A model in this process: a climlab process, or any object with a step_forward method."""
