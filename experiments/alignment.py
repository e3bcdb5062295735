"""How well clocks align, and what an hour of ECoG costs to read. All data are simulated.

python experiments/alignment.py clocks
python experiments/alignment.py hour [--minutes 60] [--format bci2000|brainvision]
"""

import argparse
import resource
import tempfile
import time
from pathlib import Path

import numpy as np

from cortigrasp.io.loading.load import load_dataset
from cortigrasp.io.pulses import match_pulses

SFREQ, N_CHANNELS, DRIFT = 2000, 128, 100e-6


def clocks(n_hours=100):
    """Pulses 0.5 to 1.5 s apart; each device misses 10% and adds 1%."""
    rng = np.random.default_rng(0)

    def seen(times, rate):
        extra = rng.uniform(times[0], times[-1], len(times) // 100)
        kept = np.concatenate([times[rng.random(len(times)) > 0.1], extra])
        return np.unique((np.ceil(kept * rate) - 0.5) / rate)

    print(f"behaviour rate | worst error over {n_hours} hours, in samples at {SFREQ} Hz")
    for rate in (100, 500, 2000):
        errors = []
        for _ in range(n_hours):
            truth, offset = np.cumsum(rng.uniform(0.5, 1.5, 3600)), rng.uniform(-100, 100)
            match = match_pulses(seen(truth, SFREQ), seen((truth - offset) * (1 + DRIFT), rate), 1 / rate)
            ends = truth[[0, -1]]
            errors.append(abs(match.offset + match.slope * (ends - offset) * (1 + DRIFT) - ends).max())
        print(f"{rate:>11} Hz | {max(errors) * SFREQ:.2f}")


def write_noise(folder, minutes, kind):
    """Write int16 noise, with a slow force as the last channel, and return the file to open."""
    names = [f"ECOG{k + 1}" for k in range(N_CHANNELS)] + ["Force"]
    count, data = len(names), folder / "hour.dat"
    if kind == "bci2000":
        path = data
        header = (
            f"HeaderLen= 4096 SourceCh= {count} StatevectorLen= 0\r\n[ Parameter Definition ]\r\n"
            f"Source int SamplingRate= {SFREQ}\r\nSource list SourceChGain= {count}{' 0.1' * count}\r\n"
            f"Source list ChannelNames= {count} {' '.join(names)}\r\n"
        )
        data.write_bytes(header.ljust(4094).encode() + b"\r\n")
    else:
        path = folder / "hour.vhdr"
        path.write_text(
            "Brain Vision Data Exchange Header File Version 1.0\n[Common Infos]\nDataFile=hour.dat\n"
            f"DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels={count}\n"
            f"SamplingInterval={1e6 / SFREQ}\n[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n"
            + "".join(f"Ch{k + 1}={name},,0.1,uV\n" for k, name in enumerate(names))
        )
    rng = np.random.default_rng(0)
    with data.open("ab") as file:
        for second in range(60 * minutes):
            block = rng.integers(-500, 500, (SFREQ, count), dtype="<i2")
            block[:, -1] = 1000 * np.sin(second + np.arange(SFREQ) / SFREQ)
            block.tofile(file)
    return path


def hour(minutes, kind):
    """Read every sample in chunks of 5 s, beside NumPy reading the same bytes; then make band powers."""
    from cortigrasp.features.extract import extract, survey
    from cortigrasp.features.front_ends import band_power_front_end

    with tempfile.TemporaryDirectory() as folder:
        path = write_noise(Path(folder), minutes, kind)
        began = time.perf_counter()
        dataset = load_dataset(path, targets="Force")
        (segment,) = dataset.segments
        for start in range(0, segment.n_samples, 5 * SFREQ):
            segment.read(dataset.neural, start, start + 5 * SFREQ)
        ours, began = time.perf_counter() - began, time.perf_counter()
        with path.with_suffix(".dat").open("rb") as file:
            while len(np.fromfile(file, "<i2", 5 * SFREQ * (N_CHANNELS + 1)) * 1e-7):
                pass
        floor = time.perf_counter() - began
        stretches = survey(dataset, dataset.neural).stretches
        features = extract(dataset, stretches, band_power_front_end(dataset.neural, SFREQ, notch=60))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kB on Linux
    print(f"{minutes} min of {kind}: read in {ours:.1f} s, {ours / floor:.1f} x numpy.fromfile")
    print(f"features {tuple(features.x.shape)}; peak memory {peak:.2f} GB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=("clocks", "hour"))
    parser.add_argument("--minutes", type=int, default=60)
    parser.add_argument("--format", choices=("bci2000", "brainvision"), default="bci2000")
    args = parser.parse_args()
    clocks() if args.what == "clocks" else hour(args.minutes, args.format)
