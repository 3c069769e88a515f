"""Files, DataFrames and JSON."""
