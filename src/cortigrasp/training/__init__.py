"""Lightning and the loggers."""
