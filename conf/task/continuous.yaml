kind: continuous
