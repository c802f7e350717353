"""Which rows of a file or a Delta table a store has already read."""
