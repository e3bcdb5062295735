"""Give every numeric setting absurd values, under caps on memory and time, and print each crash.

python absurd.py STUDY SEED [ALL]
"""

import resource
import signal
import sys
import warnings
from pathlib import Path

import numpy as np

import cortigrasp as cg
from cortigrasp.runs.compose import compose_config, options
from cortigrasp.settings.run import GROUPS
from cortigrasp.settings.schema import flatten

SMALL = {
    "ecog_force": {"simulation.duration": 30, "simulation.n_channels": 2},
    "features": {"simulation.duration": 60, "simulation.n_channels": 2},
    "motor_imagery": {"simulation.n_trials": 12, "simulation.sfreq": 100, "task.step": 3.0},
    "eeg_kinematics": {"simulation.n_trials": 9, "simulation.sfreq": 100, "analyses.channel_curve": False},
    "onset": {"simulation.n_trials": 12},
    "synergy_weights": {"simulation.n_trials": 18},
}
QUICK = {"chance.surrogates": 3, "cv.folds": 3, "analyses.maps": False, "analyses.bands": False}
DECODERS = {
    "features": "gru tcn kalman banded robust auto refined_cascade",
    "motor_imagery": "logistic mkl convnet auto",
}
MOST_SECONDS, MOST_BYTES = 30, 2**31  # tens of times what a small run takes


def numeric_settings(study, base):
    """Yield the settings that take a number or a pair, each with one value that it accepts."""
    settings = compose_config([f"study={study}", *(f"{key}={value}" for key, value in base.items())])
    for group in () if "decoder" in base else set(GROUPS) - {"trainer", "logger", "search", "cache"}:
        for name, spec in getattr(settings, group).specs().items():
            accepted = (
                value for value in (0.5, 30.0, 3, [0.0, 1.0], [[8.0, 13.0]]) if spec.rule.accepts(value)
            )
            if not spec.rule.accepts("some name") and (value := next(accepted, None)):
                yield f"{group}.{name}", value
    for name, value in flatten(settings.decoder).items():
        if type(value) in (int, float):
            yield f"decoder.{name}", value


def absurd(value, rng, every):
    """Return values that are far too large, in milliseconds, far too small or negative."""
    factors = [1e9, 1e3, -1e9, 1e-9] if every else [10 ** rng.uniform(9, 12), rng.choice([-1e9, 1e-12])]
    return [
        int(own) if type(value) is int else own for own in ((np.array(value) * f).tolist() for f in factors)
    ]


def too_slow(*_):
    raise TimeoutError


def main(study, seed, every):
    rng = np.random.default_rng(seed)
    cg.run(study, None, QUICK | SMALL[study], progress=False)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + MOST_BYTES,) * 2)
    signal.signal(signal.SIGPROF, too_slow)
    n_tried = 0
    for decoder in (
        {},
        *({"decoder": name} for name in DECODERS.get(study, "").split() if name in options("decoder")),
    ):
        base = QUICK | SMALL[study] | decoder
        numeric = dict(numeric_settings(study, base))
        base |= {key: 1 for key in ("decoder.min_epochs", "decoder.max_epochs") if key in numeric}
        base |= {key: 0.1 for key in ("decoder.effort",) if key in numeric}
        for key, usual in sorted(numeric.items()):
            for value in absurd(usual, rng, every and not decoder)[: 1 if decoder else None]:
                n_tried += 1
                signal.setitimer(signal.ITIMER_PROF, 8 if every else MOST_SECONDS)
                try:
                    cg.run(study, None, base | {key: value}, progress=False)
                except cg.CortigraspError:
                    pass
                except Exception as error:
                    sys.stdout.write(f"FAULT {decoder} {key}={value}: {error!r:.150}\n")
                signal.setitimer(signal.ITIMER_PROF, 0)
    sys.stdout.write(f"{n_tried} tried\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1], int(sys.argv[2]), len(sys.argv) > 3)
