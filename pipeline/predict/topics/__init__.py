"""`ogam score`: `scoring` is the loop, `membership` its transactions, and `replies` what it writes."""
