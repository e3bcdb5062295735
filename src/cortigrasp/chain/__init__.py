"""A front end and a decoder as one module, with its file and its exports."""
