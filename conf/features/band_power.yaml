kind: band_power
