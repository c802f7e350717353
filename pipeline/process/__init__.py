"""What belongs to the running process: signals, memory, sockets, S3's client, saved files, and figures.

It may import `ogam_core`.
"""
