"""From the bytes of one file to chunks of rows: CSV, JSON Lines, Parquet and Feather."""
