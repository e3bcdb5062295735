"""The jobs of benchmark.py. Each gives rows of our cost beside its peers', and fails if an answer differs."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import peer_mkl
import torch
from benchmark_permutations import permutations_and_one_validation
from benchmark_rhythms import ours_and_peers
from himalaya.ridge import RidgeCV
from measure import Operations, measure, measure_each
from peers import LAGS, PEERS, correlations, design, scored
from scipy import signal
from sklearn.linear_model import Ridge
from sklearn.preprocessing import StandardScaler

import cortigrasp as cg
from cortigrasp.evaluation.chance import score_surrogates
from cortigrasp.evaluation.classification.fits import BatchedFits, predict_held_out
from cortigrasp.evaluation.classification.folds import TrialFolds
from cortigrasp.evaluation.cross_validation import array_folds, run_folds
from cortigrasp.evaluation.splitters import StratifiedTrials, Unit
from cortigrasp.evaluation.surrogates import SurrogateData
from cortigrasp.features.front_ends import BANDS, band_power_front_end
from cortigrasp.solvers.split import Split

ALPHA, FOLDS = 10.0, 8
QUICK_PEERS = ("scikit-learn", "mTRFpy")  # the others are ten times slower, and get fewer fits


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
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the counter does not see other threads' work
    with Operations() as operations:
        call()
    torch.set_num_threads(threads)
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
        folds = range(torch.get_num_threads() if name in QUICK_PEERS else 1)[:FOLDS]
        samples = [
            measure_each([partial(one_fold, fit, xs, ys, k, result.order[k, :n]) for k in folds])
            for n in counts
        ]
        for n, sample in zip(counts, samples, strict=True):
            np.testing.assert_allclose(sample.result, result.r[: len(folds), n - 1], atol=tolerance)
        seconds = FOLDS * np.interp(np.arange(1, 59), counts, [sample.seconds for sample in samples]).sum()
        row.peers.append(Peer(name, seconds, samples[-1].megabytes, True))
    return [row]


def cross_validation():
    xs, ys = reach_trials()
    row, result = ours(
        "Cross-validation", lambda: cg.cross_validate(cg.WienerFilter(LAGS, ALPHA), xs, ys, FOLDS), 5
    )
    for name, (fit, tolerance) in PEERS.items():
        timed = FOLDS if name in QUICK_PEERS else 1
        sample = measure_each([partial(one_fold, fit, xs, ys, fold) for fold in range(timed)])
        np.testing.assert_allclose(sample.result, result.r[:timed], atol=tolerance)
        row.peers.append(Peer(name, FOLDS * sample.seconds, sample.megabytes, timed < FOLDS))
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
        row, result = ours(f"Nested ridge, {label}", partial(cg.cross_validate, decoder, x, y, 11), 2)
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

    for name, calls, expected in (
        ("scikit-learn", [scikit_learn] * torch.get_num_threads(), result.predictions[result.fold == 0]),
        ("himalaya", [himalaya], result.decoders[0].alpha_),
    ):
        sample = measure_each(calls)
        np.testing.assert_allclose(sample.result[0], expected, atol=1e-8)
        for row in rows:
            row.peers.append(Peer(name, 11 * sample.seconds, sample.megabytes, True))
    return rows


def surrogates(n=5000):
    xs, ys = reach_trials(n_targets=1)
    decoder = cg.WienerFilter(LAGS, ALPHA)

    def call():
        folds, _ = array_folds(decoder, xs, ys, FOLDS)
        return folds, score_surrogates(folds, run_folds(decoder, folds), "phase", n)

    row, (folds, found) = ours(f"{n:,} surrogates", call, 1)
    count = 250
    scrambled = np.hstack(list(SurrogateData(folds, "phase", count, None, 0).map(Split.targets)))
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


def grasp_trials(n_times=17, n_trials=250):
    """58 channels with 11 lags of a slow signal. Of 8 regions, one carries the class around 250 ms."""
    generator = np.random.default_rng(0)
    labels = generator.permutation(np.arange(n_trials) % 5)
    regions = np.array_split(np.arange(58), 8)
    level, drift = generator.normal(size=(2, n_times, n_trials, 58))
    strength = 0.5 * np.exp(-(np.linspace(-1.25, 2.75, n_times) ** 2))
    level[..., regions[4]] += strength[:, None, None] * generator.normal(size=(5, len(regions[4])))[labels]
    features = (level[..., None] + drift[..., None] * np.linspace(0, 0.4, 11)).reshape(n_times, n_trials, -1)
    return features, labels, [list(range(11 * region[0], 11 * region[-1] + 11)) for region in regions]


def mkl():
    """Both stop at one gap. Neither tunes the penalty, calibrates probabilities or shuffles labels."""
    features, labels, groups = grasp_trials()
    classifier = cg.SimpleMKL(groups, peer_mkl.WIDTHS, C=peer_mkl.PENALTY, tol=peer_mkl.GAP)
    folds = TrialFolds([Unit(label=str(label)) for label in labels], StratifiedTrials(FOLDS))
    batch = BatchedFits(classifier, torch.from_numpy(features), folds, calibrate=False)
    call = partial(predict_held_out, batch, folds, folds.shuffles(0))
    row, course = ours("MKL time course", call, 2)
    fits = [
        (t, folds.fold_of_tested != (t + k) % FOLDS) for t in range(len(features)) for k in (0, FOLDS // 2)
    ]
    sample = measure_each(
        [partial(peer_mkl.run_peer, features[t], labels, groups, train) for t, train in fits]
    )
    same = []
    for (when, train), (objective, decisions) in zip(fits, sample.result, strict=True):
        classifier.fit(StandardScaler().fit_transform(features[when, train]), labels[train])
        np.testing.assert_allclose(classifier.objective_, objective, rtol=peer_mkl.GAP)
        same.extend(course.predictions[when, ~train] == decisions)
    assert course.details["converged"].all() and np.mean(same) >= 0.85
    row.peers.append(
        Peer("SimpleMKL over libsvm", course.details["gap"].size * sample.seconds, sample.megabytes, True)
    )
    return [row]


def rhythms():
    """With the Riemannian mean, which is pyRiemann's default, and with the arithmetic one, which is ours."""
    rows = []
    for mean in ("riemann", "euclid"):
        own, peer = ours_and_peers(mean)
        peers = [Peer("pyRiemann with scikit-learn", peer.seconds, peer.megabytes, True)]
        rows.append(Row(f"Filter bank, tangent space ({mean}), LDA", own.seconds, own.megabytes, None, peers))
    return rows


def permutations(count=1000):
    """The ratio to one cross-validation is to stay above a third."""
    many, once = permutations_and_one_validation(count)
    peers = [
        Peer("our own cross-validation, once", once.seconds, once.megabytes, False),
        Peer("the same for each permutation", count * once.seconds, once.megabytes, True),
    ]
    return [Row(f"{count:,} permutations of LDA", many.seconds, many.megabytes, None, peers)]


def band_power():
    by_channel = np.random.default_rng(0).standard_normal((64, 600_000))
    by_time = np.ascontiguousarray(by_channel.T)
    front_end = band_power_front_end([str(n) for n in range(64)], 1000, average_reference=False, lmp=False)
    call = partial(front_end.transform, lambda start, stop: by_time[start:stop], len(by_time))

    def scipy(signals):
        freqs, _, density = signal.spectrogram(signals, 1000, "hann", 256, 156)
        return [np.log(density[..., (freqs >= low) & (freqs < high), :].mean(axis=-2)) for low, high in BANDS]

    def by_thread():
        with ThreadPoolExecutor(torch.get_num_threads()) as pool:
            return np.stack(list(pool.map(scipy, by_channel)), axis=1)

    peers = {"SciPy, one call": lambda: np.array(scipy(by_channel)), "SciPy, a channel a thread": by_thread}
    row, result = ours("Band power", call)
    # These are so short that a busy moment would decide the ratio, so they take turns.
    rounds = [[measure(each, 2)[1:] for each in (call, *peers.values())] for _ in range(8)]
    own, *others = (min(costs) for costs in zip(*rounds, strict=True))
    for (name, peer), cost in zip(peers.items(), others, strict=True):
        np.testing.assert_allclose(result, peer().reshape(64 * len(BANDS), -1).T, atol=1e-8)
        row.peers.append(Peer(name, *cost, False))
    return [row._replace(seconds=own[0])]


def scale():
    """Return a table of our cost as samples and channels grow. Memory is the peak beyond the data."""
    lines = [
        "| Samples | Channels | Data (MB) | Fit (s) | Fit (MB) | Cross-validation (s) | Cross-validation "
        "(MB) |",
        "|---|---|---|---|---|---|---|",
    ]
    for n_trials, n_channels in ((250, 58), (2500, 58), (10_000, 58), (250, 16), (250, 128), (250, 256)):
        xs, ys = reach_trials(n_trials, n_channels)
        decoder = cg.WienerFilter(LAGS, ALPHA)
        calls = partial(decoder.fit, xs, ys), partial(cg.cross_validate, decoder, xs, ys, FOLDS)
        costs = " | ".join("{1:.2f} | {2:.0f}".format(*measure(call, 3)) for call in calls)
        size = sum(values.nbytes for values in xs + ys) / 1e6
        lines.append(f"| {240 * n_trials:,} | {n_channels} | {size:.0f} | {costs} |")
    return "\n".join(lines)


JOBS = {
    job.__name__: job
    for job in (curve, cross_validation, nested_ridge, surrogates, mkl, rhythms, permutations, band_power)
}
