"""From rows to bin tables, and from those to the statistics of a bandwidth.

It may import `model` and the folders before it.
"""
