"""DPG, REINFORCE, TRPO and TQC as TorchRL loss modules: mathematics only."""
