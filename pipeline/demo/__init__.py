"""The demo, and its flights.

It may import `run` and the folders before it.
"""
