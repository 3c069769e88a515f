"""Building tables from rows, for a segment or for the tail."""
