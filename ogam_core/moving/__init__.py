"""Effects that move: a correction to the long-run model, learned from its recent errors.

Read it in this order: `groupings` puts rows in cells, `errors` sums a block's errors by cell and step, `sums`
fades them with time, `weights` learns how far to trust each faded sum, `correction` joins those two, and
`effects` keeps the clock.

It may import `fitting` and the folders before it.
"""
