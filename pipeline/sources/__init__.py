"""Where records come from, and how far each source has been read.

It may import `decoding` and `process`.
"""
