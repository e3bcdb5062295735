"""The front ends that a study can choose from."""
