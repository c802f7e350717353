"""A learner as JSON and arrays, and the migrations from earlier formats.

It may import `learning` and the folders before it.
"""
