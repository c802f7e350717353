"""Predictions from a store's model, for files and over HTTP.

It may import `monitoring` and the folders before it.
"""
