kind: band_power
bands: [[0, 4], [7, 20], [70, 115], [130, 200], [200, 300]]
lmp: true
window: 0.256
step: 0.1
average_reference: true
notch: auto  # the file's mains frequency, if it gives one
highpass: 0.1  # keeps amplifier drift out of the LMP
