"""Judge a trained policy: its baselines, its skill, and whether it is fit for a climate model.

`baselines`, `linear_feedback` and `response` tune what a policy is compared with. `skill` measures
its errors against observations, and `statistics` compares its seeds with a baseline. `rain verify`
makes long runs in `measurements`, and turns them into sentences in `verdict`.
"""
