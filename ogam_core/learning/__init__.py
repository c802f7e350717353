"""A model's whole state: how it takes in rows, and how it is merged.

It may import `fitting` and the folders before it.
"""
