"""Ridge regression and its relatives."""
