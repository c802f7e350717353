"""Watching a run: its progress on a terminal, its metrics, its probes and its live page.

It may import `report` and the folders before it.
"""
