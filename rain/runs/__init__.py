"""A run: its training, its folder, its checkpoints and its MLflow records."""
