"""The slow state: the batch fit, the online step and the search for interactions.

It may import `screening` and the folders before it.
"""
