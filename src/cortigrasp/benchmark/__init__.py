"""The main jobs, timed and counted on one device beside the CPU."""
