"""The jobs of benchmark.py. Each gives rows of our cost beside its peers', and fails if an answer differs."""

from functools import partial
from typing import NamedTuple

import bench_mkl
import numpy as np
import torch
from himalaya.ridge import RidgeCV
from measure import Operations, measure
from peers import LAGS, PEERS, correlations, design, scored
from scipy import signal
from sklearn.linear_model import Ridge

import cortigrasp as cg
from cortigrasp.evaluation._chance import chance, surrogate_splits
from cortigrasp.evaluation._cross_validate import array_folds, run_folds
from cortigrasp.features._ecog import BANDS, band_power_front_end

ALPHA, FOLDS = 10.0, 8


class Peer(NamedTuple):
    name: str
    seconds: float
    megabytes: float | None
    estimated: bool


class Row(NamedTuple):
    job: str
    seconds: float
    megabytes: float | None
    operations: float | None
    peers: list[Peer]


def ours(job, call, repeats=3):
    """Return our row, still without peers, and our result. Counting the operations also warms up."""
    with Operations() as operations:
        call()
    result, seconds, megabytes = measure(call, repeats)
    return Row(job, seconds, megabytes, operations.count, []), result


def reach_trials(n_trials=250, n_channels=58, n_targets=18):
    """Trials of 2.4 s at 100 Hz."""
    rng = np.random.default_rng(0)
    x = signal.lfilter([0.3], [1, -0.95], rng.standard_normal((n_trials, 240, n_channels)), axis=1)
    mixing = rng.standard_normal((n_channels, n_targets)) / np.arange(1, n_channels + 1)[:, None]
    y = np.roll(x, 5, axis=1) @ mixing + rng.standard_normal((n_trials, 240, n_targets))
    return list(x), list(y)


def one_fold(fit, xs, ys, fold, channels=slice(None)):
    """Return a peer's r on one of our folds."""
    test = np.array_split(np.arange(len(xs)), FOLDS)[fold]
    train = np.setdiff1d(np.arange(len(xs)), test)
    predicted = fit(
        [xs[i][:, channels] for i in train], [ys[i] for i in train], [xs[i][:, channels] for i in test], ALPHA
    )
    return correlations(predicted, scored([ys[i] for i in test]))


def curve():
    xs, ys = reach_trials()
    row, result = ours(
        "Channel curve", lambda: cg.channel_curve(cg.WienerFilter(LAGS, ALPHA), xs, ys, FOLDS), 5
    )
    counts = [1, 15, 30, 44, 58]
    for name, (fit, tolerance) in PEERS.items():
        samples = [measure(partial(one_fold, fit, xs, ys, 0, result.order[0, :n])) for n in counts]
        np.testing.assert_allclose(
            [s.result for s in samples], result.r[0, np.array(counts) - 1], atol=tolerance
        )
        seconds = FOLDS * np.interp(np.arange(1, 59), counts, [sample.seconds for sample in samples]).sum()
        row.peers.append(Peer(name, seconds, samples[-1].megabytes, True))
    return [row]


def cross_validation():
    xs, ys = reach_trials()
    row, result = ours(
        "Cross-validation", lambda: cg.cross_validate(cg.WienerFilter(LAGS, ALPHA), xs, ys, FOLDS), 5
    )
    for name, (fit, tolerance) in PEERS.items():
        timed = FOLDS if name in ("scikit-learn", "mTRFpy") else 1
        samples = [measure(partial(one_fold, fit, xs, ys, fold)) for fold in range(timed)]
        np.testing.assert_allclose([sample.result for sample in samples], result.r[:timed], atol=tolerance)
        seconds = FOLDS * np.mean([sample.seconds for sample in samples])
        row.peers.append(Peer(name, seconds, samples[0].megabytes, timed < FOLDS))
    return [row]


def nested_ridge():
    """Our time depends on the features' correlation. The peers' does not, so they are timed once."""
    rng, alphas = np.random.default_rng(0), np.logspace(0, 5, 10)
    white = rng.standard_normal((6000, 340))
    smooth = signal.lfilter([1, 1, 0.5], [1, -0.5], white + 0.5 * rng.standard_normal((6000, 1)), axis=0)
    rows = []
    for label, x in (("correlated", smooth / smooth.std(axis=0)), ("white", white)):
        y = x[:, :5].sum(axis=1, keepdims=True) + 3 * rng.standard_normal((6000, 1))
        decoder = cg.WienerFilter(LAGS, alphas)
        row, result = ours(f"Nested ridge, {label}", partial(cg.cross_validate, decoder, x, y, 11), 1)
        rows.append(row)
    lagged, target, fold = design([x]), scored([y]), result.fold[LAGS - 1 :]
    train, validation, test = fold > 1, fold == 1, fold == 0

    def scikit_learn():
        # One copy of the target for each penalty: the Gram matrix is then formed once.
        model = Ridge(alphas, solver="cholesky", copy_X=False).fit(
            lagged[train], target[train].repeat(10, axis=1)
        )
        best = ((model.predict(lagged[validation]) - target[validation]) ** 2).mean(axis=0).argmin()
        return model.predict(lagged[test])[:, [best]]

    def himalaya():
        # It refits on training and validation rows together, so only its choice of penalty is compared.
        rows = train | validation
        split = [(np.flatnonzero(train[rows]), np.flatnonzero(validation[rows]))]
        return RidgeCV(alphas, fit_intercept=True, cv=split).fit(lagged[rows], target[rows]).best_alphas_

    for name, call, expected in (
        ("scikit-learn", scikit_learn, result.predictions[result.fold == 0]),
        ("himalaya", himalaya, result.decoders[0].alpha_),
    ):
        sample = measure(call)
        np.testing.assert_allclose(sample.result, expected, atol=1e-8)
        for row in rows:
            row.peers.append(Peer(name, 11 * sample.seconds, sample.megabytes, True))
    return rows


def surrogates(n=5000):
    xs, ys = reach_trials(n_targets=1)
    decoder = cg.WienerFilter(LAGS, ALPHA)

    def call():
        folds, series = array_folds(decoder, xs, ys, FOLDS)
        return folds, chance(folds, run_folds(decoder, folds), "phase", n)

    row, (folds, found) = ours(f"{n:,} surrogates", call, 1)
    count = 250
    scrambled = torch.cat(
        [part.targets() for part in surrogate_splits(folds.whole, "phase", count, None, 0)], 1
    ).numpy()
    lagged, fold_of = design(xs), np.repeat(np.arange(FOLDS), [block.n_rows for block in folds.whole.blocks])

    def refit(y):
        models = [Ridge(ALPHA, copy_X=False).fit(lagged[fold_of != k], y[fold_of != k]) for k in range(FOLDS)]
        tests = [(model.predict(lagged[fold_of == k]), y[fold_of == k]) for k, model in enumerate(models)]
        return np.median([correlations(guess.reshape(truth.shape), truth) for guess, truth in tests], axis=0)

    one, many = measure(partial(refit, scrambled[:, :1])), measure(partial(refit, scrambled))
    np.testing.assert_allclose(
        np.r_[one.result, many.result], np.r_[found.r[0], found.r[:count, 0]], atol=1e-8
    )
    together = one.seconds + (many.seconds - one.seconds) * n / count
    row.peers.append(Peer("scikit-learn, each", n * one.seconds, one.megabytes, True))
    row.peers.append(Peer("scikit-learn, as extra targets", together, None, True))
    return [row]


def mkl():
    timing = bench_mkl.compare(torch.get_num_threads(), peer_fits=34)
    peer = Peer("SimpleMKL over libsvm", timing.peer_seconds, None, timing.peer_is_estimate)
    return [Row("MKL time course", timing.our_seconds, None, None, [peer])]


def band_power():
    by_channel = np.random.default_rng(0).standard_normal((64, 600_000))
    by_time = np.ascontiguousarray(by_channel.T)
    front_end = band_power_front_end([str(n) for n in range(64)], 1000, average_reference=False, lmp=False)
    row, result = ours("Band power", lambda: front_end.transform(lambda a, b: by_time[a:b], len(by_time)))

    def scipy():
        features = []
        for channel in by_channel:  # faster than all at once, which leaves the cache
            freqs, _, density = signal.spectrogram(channel, 1000, "hann", 256, 156)
            features.append(
                [np.log(density[(freqs >= low) & (freqs < high)].mean(axis=0)) for low, high in BANDS]
            )
        return np.transpose(features).reshape(-1, 64 * len(BANDS))

    sample = measure(scipy, 3)
    np.testing.assert_allclose(result, sample.result, atol=1e-8)
    row.peers.append(Peer("SciPy", sample.seconds, sample.megabytes, False))
    return [row]


def scale():
    """Return a table of our cross-validation's cost as samples and channels grow."""
    lines = ["| Samples | Channels | Data (MB) | Seconds | Beyond the data (MB) |", "|---|---|---|---|---|"]
    for n_trials, n_channels in ((250, 58), (2500, 58), (250, 16), (250, 128), (250, 256)):
        xs, ys = reach_trials(n_trials, n_channels)
        _, seconds, megabytes = measure(
            partial(cg.cross_validate, cg.WienerFilter(LAGS, ALPHA), xs, ys, FOLDS), 3
        )
        size = sum(values.nbytes for values in xs + ys) / 1e6
        lines.append(f"| {240 * n_trials:,} | {n_channels} | {size:.0f} | {seconds:.2f} | {megabytes:.0f} |")
    return "\n".join(lines)


JOBS = {job.__name__: job for job in (curve, cross_validation, nested_ridge, surrogates, mkl, band_power)}
