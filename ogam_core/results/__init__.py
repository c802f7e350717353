"""What a learner tells: components, errors, predictions, status, summary and plots.

It may import `learning` and the folders before it.
"""
