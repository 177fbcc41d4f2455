"""What is known of A. Each fact is found when a route first needs it."""
