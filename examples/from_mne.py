"""Decode grip force from an MNE recording of ECoG. Each `# %%` starts a notebook cell."""

# %% Read a recording with MNE, and prepare it as you always do.
import subprocess
import sys

import mne

import cortigrasp as cg

simulate = "cortigrasp simulate ecog_force simulated --duration 60 --n-channels 5"
subprocess.run([sys.executable, "-m", *simulate.split()], check=True)

path, force = "simulated/simulated_raw.fif", "Force"
# Public recording: py_neuromodulation's sample. Its 19 s hold three grips, too few for a good score.
# path, force = "sub-testsub_ses-EphysMedOff_task-gripforce_run-0_ieeg.vhdr", "MOV_RIGHT"

raw = mne.io.read_raw(path, verbose="error")
raw.set_channel_types({force: "misc"}, on_unit_change="ignore")
raw.info["bads"] = [raw.ch_names[0]]  # a bad channel is no input, and stays out of the reference
raw.annotations.append(onset=5.0, duration=0.5, description="BAD_cable")  # neither fitted nor scored

# %% Run the study. In a notebook, end the cell with `result` to see its main figure too.
settings = {"data.neural": "ECOG*", "data.targets": [force], "decoder.n_lags": 5, "cv.folds": 4}
result = cg.run("ecog_force", raw, settings)
print(result)

# %% The scores are a dict, and the held-out predictions a DataFrame.
scores = result.metrics["targets"][force]
print(f"r {scores['r']:.2f}, against {scores['chance']['r_95']:.2f} by chance")
print(result.predictions.head())
