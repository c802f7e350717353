"""Backtests: each step of a stream is predicted from earlier steps alone, and the predictions are scored.

It may import `estimator` and the folders before it.
"""
