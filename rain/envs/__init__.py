"""Environment ids, the TorchRL and Gymnasium adapters, and rendering."""
