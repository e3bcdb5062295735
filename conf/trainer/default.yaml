precision: 32
