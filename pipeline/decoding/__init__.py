"""From bytes to columns: JSON, Avro and the notation of text files.

It may import `process`.
"""
