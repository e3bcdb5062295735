"""Files of named variables: MATLAB, its toolboxes, and NumPy."""
