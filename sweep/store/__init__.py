"""Results on disk: the format, reading, writing and export."""
