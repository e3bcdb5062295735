kind: rhythms
causal: true
highpass: 0.1
lowpass: 45.0
notch: null
average_reference: false
rate: 100  # at least; every k-th sample is kept
step: 0.1  # seconds between decisions when the decoder streams
bands: auto  # or such as [[8, 13], [13, 30]]
spans: auto  # or seconds from the window's start, such as [[0.5, 2.5], [2, 4]]
shrinkage: auto  # or a share from 0 to 1
spatial: tangent  # or csp
mean: euclid  # where the tangent space touches; or logeuclid, riemann
n_filters: 4  # for csp
