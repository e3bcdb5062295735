kind: movements
duration: 2.0  # seconds from each trial's onset
window: 0.75
step: 0.25
rate: 125  # Hz, of the movement
centre: false  # take the mean movement out before the SVD
