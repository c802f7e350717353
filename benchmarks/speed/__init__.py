"""Speed and memory, beside the peers and baselines, written up as docs/performance.md."""
