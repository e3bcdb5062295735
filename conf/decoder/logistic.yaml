_target_: cortigrasp.decoders.LogisticClassifier
C: auto  # or the inverse of the penalty
priors: equal  # or training
