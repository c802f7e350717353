"""What a learner tells: bands, tests, the status, the summary and plots.

It may import `learning` and the folders before it.
"""
