"""Files as a source: finding them, reading each format, and knowing what has been read.

It may import `sources.base`, `decoding` and `process`.
"""
