"""The task of telling each trial's class."""
