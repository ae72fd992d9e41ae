"""RAIN's own TorchRL loss modules, for DPG, REINFORCE, TRPO, TQC and TMAC.

They hold only the mathematics. DDPG, TD3, SAC and PPO use the losses that come with TorchRL.
"""
