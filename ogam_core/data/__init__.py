"""Data frames and their columns, the schema that says what each column is, variables, and rows.

It may import `numerics`.
"""
