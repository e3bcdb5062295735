# The slow potential and the power of mu and beta, for scalp EEG.
kind: band_power
bands: [[8, 13], [13, 30]]
highpass: 0.05  # a movement's potential builds up over seconds
