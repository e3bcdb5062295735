"""Compare sets of scalp channels, with one run folder and one Weights & Biases run for each."""

import pandas as pd

import cortigrasp as cg

# With no recording, the study simulates one.
data, settings = None, {"simulation.n_trials": 40, "simulation.sfreq": 100}
# Public recording: three runs of imagined fists from PhysioNet.
# import mne
# data, settings = mne.datasets.eegbci.load_data(1, [4, 8, 12]), {"data.labels": ["T1", "T2"]}

# W&B logs offline and needs no account. After `wandb login`, "logger.mode": "online" uploads as it runs.
settings |= {"logger": "wandb", "logger.group": "channel-sets", "overwrite": True}
# A ranking needs only the scores. Run the winner again by itself for its chance level and figures.
settings |= {"chance.surrogates": 0, "save.figures": False, "task.step": 4}
settings |= {"analyses.maps": False, "analyses.bands": False, "analyses.eyes": False}

rows = []
for channels in ["sensorimotor", "left_frontal", "left_parieto_occipital"]:
    result = cg.run("motor_imagery", data, settings | {"channels": channels}, out=f"runs/channels/{channels}")
    accuracy = result.metrics["classification"]["final"]["accuracy"]
    rows.append({"channels": channels, "accuracy": accuracy, "simulated": result.metrics["simulated"]})
print(pd.DataFrame(rows).sort_values("accuracy", ascending=False).to_string(index=False))

print("Test the differences:  cortigrasp compare runs/channels")
print("Upload to W&B:         wandb sync runs/channels/*/wandb/offline-run-*")
print("There, chart score/accuracy by the config key channels.")
