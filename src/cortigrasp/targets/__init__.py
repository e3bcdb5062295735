"""What is decoded: envelopes, velocities, synergies and trials."""
