"""Moved to `formats.request`."""

from .formats.request import ColumnRequest

__all__ = ["ColumnRequest"]
