"""`ogam run`: intake, a block's work, guards, dead letters, checkpoints, and the coordinator's loop.

It may import `predict` and the folders before it.
"""
