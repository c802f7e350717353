"""A Kafka topic as a source, and writing to one.

It may import `sources.base`, `decoding` and `process`.
"""
