"""The decoder file, and the kinds of module that it can hold."""
