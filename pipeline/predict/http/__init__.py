"""`ogam serve`.

`routes` answers a request, with `bodies` to find its rows and `replies` to write their scores. `server` is
one process, `processes` runs several, and `counters` holds what they count together.
"""
