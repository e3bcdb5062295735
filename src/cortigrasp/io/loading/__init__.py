"""From paths and settings to a recording or a data set."""
