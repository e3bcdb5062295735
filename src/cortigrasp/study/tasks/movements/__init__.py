"""The task of decoding whole movements."""
