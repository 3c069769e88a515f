"""Any objects, under a distance function that the user supplies."""
