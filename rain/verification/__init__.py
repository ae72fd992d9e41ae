"""Judge a trained policy: its skill, its gain, and whether it is fit for a climate model.

`skill` measures its errors against observations, and `gain` says whether it beats the best
constant. `rain verify` makes long runs in `measurements`, and words them in `verdict`.
"""
