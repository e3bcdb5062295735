"""Tell an imagined left hand from an imagined right hand, and write the report."""

import cortigrasp as cg

# With no recording, the study simulates one.
data, settings = None, {"simulation.n_trials": 40, "simulation.sfreq": 100}
# Public recording: three runs of imagined fists from PhysioNet.
# import mne
# data, settings = mne.datasets.eegbci.load_data(1, [4, 8, 12]), {"data.labels": ["T1", "T2"]}

settings["decoder"] = "lda"  # "auto" adds a network and the slow potentials, and takes longer
settings["chance.surrogates"] = 199  # leave this line out for the default of 1,000
result = cg.run("motor_imagery", data, settings)
print(result)

final = result.metrics["classification"]["final"]
print(f"One decision a trial: accuracy {final['accuracy']:.2f}, p = {final['p']:.3f}")
print(result.predictions.head())

folder = result.save("runs/motor_imagery", overwrite=True)
print(f"Open {folder / 'report.html'}")
