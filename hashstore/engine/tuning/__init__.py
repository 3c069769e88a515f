"""What tuning is for every kind, and how a recall is promised."""
