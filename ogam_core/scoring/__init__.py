"""The fast state: an immutable scorer, made from a fit's curves, that predicts and never learns.

It may import `fitting` and the folders before it.
"""
