"""Near-duplicates: pairs, groups, and adding only what is distinct."""
