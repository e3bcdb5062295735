kind: time_domain
causal: false
detrend: true
highpass: 0.3
lowpass: 1.0
order: 4
notch: null
ica: true
ica_components: 20
ica_exclude: null  # component numbers, in place of the automatic choice
drop: [M1, M2, TP9, TP10, PO9, PO10]
average_reference: false
rate: 100
differentiate: true
delay: 0.0
