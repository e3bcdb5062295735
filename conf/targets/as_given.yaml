envelope: false  # true, a list of targets, or auto for those typed or named EMG
lowpass: null
velocity: false
synergies: null  # a count, a share of the variance, or hand for the prosthesis's two fixed ones
