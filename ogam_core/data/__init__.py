"""Columns, the functions that a formula applies to them, data frames and rows.

It may import `numerics`.
"""
