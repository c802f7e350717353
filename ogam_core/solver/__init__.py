"""The backfitting equations, their solution, and tabulating a block again while the estimate moves.

It may import `tables` and the folders before it.
"""
