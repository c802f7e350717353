"""Sorting decoded records into usable, rejected, and left out by --where.

It may import `decoding` and the folders before it.
"""
