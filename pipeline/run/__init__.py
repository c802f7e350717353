"""`ogam run`, and the commands that amend a store between runs.

`assembly` puts a run together from its `options`, `resuming` and `inputs`. The `coordinator` then takes each
of the `blocks` from the `intake`, through `outliers`, the `guard` and `absorbing`, to the `checkpointer`.

It may import `predict` and the folders before it.
"""
