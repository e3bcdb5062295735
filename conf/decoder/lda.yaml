_target_: cortigrasp.decoders.ShrinkageLDA
shrinkage: auto  # or a share from 0 to 1
priors: equal  # or training
