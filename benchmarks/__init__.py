"""Studies and benchmarks. They run from a checkout, and are no part of the installed package."""
