"""Predictions from a store's model: for files, over HTTP (`http`), and from topic to topic (`topics`).

It may import `monitoring` and the folders before it.
"""
