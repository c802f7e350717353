"""How smooth each term is: candidate chains, the plug-in rule, its check, and when they are applied.

It may import `solver` and the folders before it.
"""
