"""How a model fares on rows that it has not learned: test-then-train figures, drift and alarms.

It may import `bandwidth` and the folders before it.
"""
