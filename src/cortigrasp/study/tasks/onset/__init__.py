"""The task of detecting when a movement starts."""
