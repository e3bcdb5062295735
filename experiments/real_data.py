"""The papers' studies on raw public recordings, as docs/results.md gives them.

python experiments/real_data.py DATA_FOLDER [OUT]
"""

import sys
from pathlib import Path

from cortigrasp.cli._main import main as command

RUNS = {
    "ecog-force-raw": "study=ecog_force data.path={} data.targets=[MOV_RIGHT] cv.folds=4",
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
