"""Where the information lies: bands, electrodes and the channel curve."""
