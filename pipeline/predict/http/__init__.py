"""`ogam serve`: `routes` answers a request, `server` is one process, and `processes` runs several."""
