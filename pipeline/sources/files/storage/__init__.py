"""Which files there are, on a disk or in S3, and their bytes. Nothing here knows about rows."""
