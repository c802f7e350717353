"""From bytes to columns: JSON, Avro, the notation of text files, and the screening of rows.

It may import `process`.
"""
