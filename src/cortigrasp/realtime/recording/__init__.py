"""What a live run stores, and the success rates read from it."""
