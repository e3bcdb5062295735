"""Detect when a movement starts, and count the hits and the false activations."""

import cortigrasp as cg

# With no recording, the study simulates a person who imagines movements at their own pace.
data, settings = None, {"simulation.n_trials": 30}
# Public recording: EEG with the onsets of foot movements, from the GitHub repository GallVp/visualEEG.
# data, settings = "dorsiflexions.mat", {"data.neural": "eegData", "data.event_channels": "emgOnsets"}

settings["task.window"] = [-0.5, 1.0]  # a detection within these seconds of an onset is a hit
settings["task.false_per_minute"] = 1.5  # the threshold is chosen for this, on training data
result = cg.run("onset", data, settings)
print(result)

detection = result.metrics["detection"]
print(f"Hits: {detection['hit_rate']:.0%}, against {detection['chance']['hit_rate_95']:.0%} by chance")
print(f"False activations a minute: {detection['false_per_minute']:.1f}")

# The detector's output `detected` is 1 where it fires. `cortigrasp live --switch decoder:FILE` takes it.
result.export("detector.ts")
