"""What only `tune()` needs: trials, and the choice of substrings, subsets and where to stop."""
