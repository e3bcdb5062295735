"""Which data train, validate and test in each fold."""
