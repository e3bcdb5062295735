"""What can be asked of the data. Each task cross-validates a decoder and fits the one to deploy."""
