kind: rhythms
