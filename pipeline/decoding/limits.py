"""Limits on input, set well above real use. docs/input.md lists them."""

MIB = 1 << 20

# For a message or a line. Kafka's own default is 1 MiB.
RECORD_BYTES = 8 * MIB
# Levels of JSON nesting. A message needs two bytes a level, so short ones are never inspected.
NESTING = 200
# Lines above a CSV header.
TITLE_LINES = 100
# Files that one message names, or that each get a line of the log about one matter.
NAMED_FILES = 5
# A file's chunks and blocks close early at these sizes, so that wide rows cannot fill the memory.
CHUNK_BYTES = 24 * MIB
BLOCK_BYTES = 256 * MIB
