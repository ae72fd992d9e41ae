"""The eight algorithms: one LightningModule a file, named as in `config.hyperparameters`."""
