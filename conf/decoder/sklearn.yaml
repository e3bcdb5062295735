_target_: cortigrasp.decoders.SklearnClassifier
estimator:
  _target_: sklearn.svm.SVC  # or any other classifier; add its arguments as +decoder.estimator.C=10
seed: ${seed}
