"""The interface of a hand, and its drivers."""
