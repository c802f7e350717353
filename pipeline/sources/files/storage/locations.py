"""The file system that a path leads to."""

from ogam_core.errors import InputError

from .file_systems import DISK, S3, FileSystem


def system_of(path: str) -> FileSystem:
    """The disk, or a new view of the path's bucket. Such a view remembers what it has listed."""
    if not path.startswith(S3):
        return DISK
    try:
        from .buckets import BucketView
    except ImportError:
        raise InputError("Files in S3 need the s3 extra: pip install 'ogam[s3]'.") from None
    return BucketView(path)
