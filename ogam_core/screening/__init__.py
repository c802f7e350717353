"""Which rows are usable: the limits beyond which a response or a weight is an outlier.

It may import `diagnostics` and the folders before it.
"""
