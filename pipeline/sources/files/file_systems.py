"""Moved to `sources.base`."""

from ..base import SourceError

__all__ = ["SourceError"]
