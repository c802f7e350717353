"""The learner: its batch start, the online step, drift, merging, and its state as arrays.

It may import `bandwidth` and the folders before it.
"""
