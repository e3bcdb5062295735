kind: onset
