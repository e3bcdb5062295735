"""The task of decoding targets sample by sample."""
