"""What belongs to the running process: signals, memory, sockets, files that it saves, and its figures.

It may import `ogam_core`.
"""
