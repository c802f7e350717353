"""Which rows are usable: the limits beyond which a response, a weight or a time is an outlier.

It may import `diagnostics` and the folders before it.
"""
