"""Files as a source: finding them, reading each format, and knowing what has been read.

A module imports only from those above it here:

    options, positions    what the user says about files, and what a store records of them
    storage/              which files there are, on a disk or in S3, and their bytes
    formats/              from the bytes of one file to chunks of rows
    opening               a file together with the reader for its format
    identity/             which rows of a file or table a store has already read
    parts, planning       a command's files in turn, and the splits of one block
    ordering              the files in order of time
    source, replay, history    for `ogam run`, for `ogam produce`, and for reading a store's files again
"""
