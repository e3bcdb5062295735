"""The studies on public recordings, as docs/results.md gives them.

python experiments/real_data.py DATA_FOLDER [OUT]
"""

import sys
from pathlib import Path

from cortigrasp.cli._main import main as command

RUNS = {
    "ecog-force": "study=features data.path={}/features.csv data.neural=[ECOG*] "
    "data.targets=[MOV_RIGHT_CLEAN] data.sfreq=10",
    "ecog-force-raw": "study=ecog_force data.path={} data.targets=[MOV_RIGHT] cv.folds=4",
    "ecog-fingers": "study=features data.path={0}/subject1a.mat data.target_path={0}/subject1c.mat "
    "data.sfreq=20 decoder=wiener",
    "eeg-reach": "study=eeg_kinematics data.path={}/*.mat data.neural=OUT.EEG data.targets=[OUT.x_mm] "
    "data.sfreq=100 features.highpass=null features.differentiate=false features.ica=false",
    "eeg-emg": "study=eeg_kinematics data.path={}/dorsiflexions.mat data.neural=eegData "
    "data.targets=[emgData] data.sfreq=250 targets=emg trials=none features=causal_low_frequency "
    "features.lowpass=3 features.rate=10 decoder.n_lags=10",
    "eeg-movement-classes": "study=grasp_type "
    "data.path=['{0}/S001R03.edf','{0}/S001R07.edf','{0}/S001R11.edf'] "
    "data.labels=[T1,T2] features.ica=false",
}

if __name__ == "__main__":
    data, out = Path(sys.argv[1]), Path(sys.argv[2] if sys.argv[2:] else "runs/real")
    statuses = [
        command(["run", *(word.format(data / name) for word in settings.split()), f"out={out / name}"])
        for name, settings in RUNS.items()
    ]
    sys.exit(max(statuses))
