"""hashstore."""
