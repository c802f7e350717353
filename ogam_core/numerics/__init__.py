"""Array types, compiled loops and BLAS threads.

It may import nothing else of ogam.
"""
