"""The studies of Yang and Yao's paper, run with ogam. `python -m benchmarks.reproduce --help` says how."""
