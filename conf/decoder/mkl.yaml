_target_: cortigrasp.SimpleMKL
widths: [5, 10, 15]
C: [1, 10, 100]
n_widths: null
class_weight: null
solver: svm  # or ridge
tol: 0.01
max_iter: 100
