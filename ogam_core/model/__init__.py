"""What defines a model before it has seen a row: formula, link, family and options.

It may import `terms` and the folders before it.
"""
