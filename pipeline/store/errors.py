"""What can go wrong with a store that is in use."""

from ogam_core.errors import InputError


class StoreError(Exception):
    """The store could not be read or written. The message says what stands and what to do."""


class Fenced(StoreError):
    """Another writer has taken the store over, so this one must stop."""


class DamagedCheckpoint(StoreError):
    """An object of a checkpoint is missing, or fails its checksum."""


class NewerFormat(InputError):
    """A later release wrote the store. To read on would drop or misread what that release added."""
