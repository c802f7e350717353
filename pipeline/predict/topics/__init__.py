"""`ogam score`.

`checks` refuses what cannot work, and `scoring` is the loop. `membership` reads as one member of a consumer
group, from the positions that `resuming` finds. `replies` makes the answers, and `transactions` writes them.
`failures` says which of Kafka's errors are worth waiting for, and `readiness` answers /readyz.
"""
