"""Export a decoder, and step it chunk by chunk in your own loop, where it needs only torch."""

import subprocess
import sys

import numpy as np
import torch

import cortigrasp as cg

simulate = "cortigrasp simulate ecog_force simulated --duration 60 --n-channels 5"
subprocess.run([sys.executable, "-m", *simulate.split()], check=True)

path, force = "simulated/simulated_raw.fif", "Force"
# Public recording: py_neuromodulation's sample. Its 19 s hold three grips, too few for a good score.
# path, force = "sub-testsub_ses-EphysMedOff_task-gripforce_run-0_ieeg.vhdr", "MOV_RIGHT"

settings = {"data.neural": "ECOG*", "data.targets": [force], "decoder.n_lags": 5, "cv.folds": 4}
result = cg.run("ecog_force", path, settings)
result.export("force.ts")

# Fifteen seconds of the recording stand in for the amplifier: (samples, channels), in volts.
signal = cg.read(path).get(result.decoder.channel_names, stop=15_000)

# This is the part for your rig. A chunk may have any length, and gives the outputs that fell due in it.
decoder = torch.jit.load("force.ts")
state = decoder.initial_state()
outputs = []
with torch.inference_mode():
    for chunk in torch.tensor(signal).split(20):
        output, state = decoder(chunk, state)  # (new outputs, targets)
        outputs.append(output)
streamed = torch.cat(outputs).numpy()

print(f"{len(streamed)} outputs of {decoder.target_names} at {decoder.output_sfreq:g} Hz")
print(f"Ignore the first {decoder.settle_seconds:.1f} s, while the filters settle.")
difference = np.abs(streamed - result.decoder.predict(signal)).max()
print(f"The largest difference from the offline decoder is {difference:.1e}.")
