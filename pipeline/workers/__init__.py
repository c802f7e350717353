"""Threads, Dask, and the tasks that they run.

It may import `store` and the folders before it.
"""
