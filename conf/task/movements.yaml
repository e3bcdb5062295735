kind: movements
