"""The analyses that a continuous run can add to its scores."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch

from cortigrasp._typing import Array
from cortigrasp.decoders import Regressor
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.evaluation.analyses import FilterMaps, Subsets, filter_maps, score_subsets
from cortigrasp.evaluation.channel_curve import Peak, chance_curve, find_peak, fold_curves
from cortigrasp.evaluation.cross_validation import FoldResult
from cortigrasp.evaluation.folds import FoldedData
from cortigrasp.evaluation.surrogates import SurrogateData, SurrogateStore
from cortigrasp.features.extract import extract
from cortigrasp.features.front_end import FrontEnd
from cortigrasp.features.ica import eog_channels
from cortigrasp.features.scalp import OVER_THE_EYES, electrode
from cortigrasp.settings.run import Settings
from cortigrasp.settings.schema import as_names
from cortigrasp.solvers.devices import skipped_if_out_of_memory
from cortigrasp.solvers.scores import fold_median, scores
from cortigrasp.solvers.split import Split
from cortigrasp.tasks.channels import by_owner, given_groups
from cortigrasp.tasks.features import eog_front_end
from cortigrasp.tasks.job import Job
from cortigrasp.tasks.samples import SampleProblem

_CURVE_SURROGATES = 20


@dataclass(frozen=True)
class CurveAnalysis:
    """`chance` has each method's curves, (N, surrogates, targets). The first `n_leading` targets rank."""

    peak: Peak
    chance: dict[str, Array]
    n_leading: int


@dataclass(frozen=True)
class WeightMaps:
    maps: FilterMaps
    features: list[str]
    targets: list[str]


@dataclass
class Analysed:
    """What the analyses found beyond their entries in the metrics.

    `subsets` holds the scores of bands, electrodes, groups and eyes, by the decoder named `subset_decoder`.
    `synergy_courses` has each label's (trials, progress, synergies).
    """

    subset_decoder: str
    subsets: dict[str, Subsets] = field(default_factory=dict)
    curve: CurveAnalysis | None = None
    maps: WeightMaps | None = None
    synergy_courses: dict[str, Array] = field(default_factory=dict)


def check_analyses(settings: Settings, front_end: FrontEnd) -> None:
    """Refuse a mistake in the analyses' settings, before the folds are fitted."""
    given_groups(settings, front_end)
    band = settings.analyses.electrode_band
    if band is not None and band not in front_end.feature_bands:
        raise CortigraspError(
            f"analyses.electrode_band is {band!r}, but the bands are "
            f"{listing(filter(None, dict.fromkeys(front_end.feature_bands)))}."
        )


class Analyses:
    """`store` has the moments of surrogates that the channel curve may use again."""

    def __init__(self, job: Job, problem: SampleProblem, store: SurrogateStore | None) -> None:
        self.job, self.problem = job, problem
        self.settings = job.settings.analyses
        self.front_end = problem.extracted.front_end
        columns = problem.folds.whole.columns
        self.features = (
            list(range(len(self.front_end.feature_channels))) if columns is None else columns.tolist()
        )
        self.groups = given_groups(job.settings, self.front_end)
        # Hundreds of refits are only affordable in closed form.
        self.decoder = job.decoder.stand_in()
        self.metrics: dict[str, Any] = {}
        self.surrogate_store = store

    def run(
        self, entries: dict[str, Any], results: list[FoldResult], final: Regressor, whole: Split
    ) -> Analysed:
        """Add the analyses' numbers to `entries` and `self.metrics`, and return the rest."""
        findings = Analysed(type(self.decoder).__name__)
        if self.problem.folds.recipe.synergies:
            self._score_through_synergies(entries, results)
            findings.synergy_courses = self._synergy_courses(whole)
        folds = self.problem.folds
        if self.settings.channel_curve and len(folds) < 3 and not folds.plan.splitter.holds_out:
            notice("The channel curve was skipped: choosing its peak needs at least 3 folds.")
        elif self.settings.channel_curve:
            with skipped_if_out_of_memory("The channel curve"):
                findings.curve = self._curve(entries)
        if self.settings.maps:
            with skipped_if_out_of_memory("The map of weights"):
                findings.maps = self._maps(final, whole)
        with skipped_if_out_of_memory("Scoring subsets of the features"):
            findings.subsets = self._subsets()
        for name, subsets in findings.subsets.items():
            for index, entry in enumerate(entries.values()):
                rows = zip(subsets.names, subsets.r[:, index], subsets.fvaf[:, index], strict=True)
                entry[name] = {subset: {"r": r, "fvaf": fvaf} for subset, r, fvaf in rows}
        return findings

    def _subsets(self) -> dict[str, Subsets]:
        found = {}
        bands = by_owner(self.front_end.feature_bands, self.features)
        if self.settings.bands and len(bands) > 1:
            found["bands"] = self._scored("bands", bands)
        band = self.settings.electrode_band
        chosen = [index for index in self.features if band in (None, self.front_end.feature_bands[index])]
        electrodes = by_owner(self.front_end.feature_channels, chosen)
        if self.settings.electrodes and len(electrodes) > 1:
            found["electrodes"] = self._scored("electrodes", electrodes)
        if self.groups:
            found["groups"] = self._scored("groups", self.groups)
        eyes = [*self._without_frontal(), *self._eog_alone()] if self.settings.eyes else []
        if eyes:
            names = [part.names[0] for part in eyes]
            found["eyes"] = Subsets(names, np.vstack([p.r for p in eyes]), np.vstack([p.fvaf for p in eyes]))
        return found

    def _scored(self, name: str, subsets: dict[str, list[int]], folds: FoldedData | None = None) -> Subsets:
        progress = partial(self.job.progress, f"Analysing {name}")
        return score_subsets(self.decoder, folds or self.problem.folds, subsets, progress)

    def _without_frontal(self) -> list[Subsets]:
        channels = self.front_end.feature_channels
        others = [index for index in self.features if electrode(channels[index]) not in OVER_THE_EYES]
        if not 0 < len(others) < len(self.features):
            return []
        return [self._scored("the eyes", {"no_frontal": others})]

    def _eog_alone(self) -> list[Subsets]:
        job, problem = self.job, self.problem
        eog = eog_channels(job.dataset)
        if not eog:
            return []
        front_end = eog_front_end(job.dataset, eog, job.settings.features).to(job.device)
        x = extract(job.dataset, problem.extracted.survey.stretches, front_end).x
        if not x.isfinite().all():
            notice("The decoder from EOG alone was skipped: the EOG holds NaN.")
            return []
        return [self._scored("EOG", {"eog_only": list(range(x.shape[1]))}, problem.folds.with_features(x))]

    def _curve(self, entries: dict[str, Any]) -> CurveAnalysis:
        job, folds, trials = self.job, self.problem.folds, self.problem.trials
        published = job.settings.published
        job.progress("Channel curve", None)
        curves = fold_curves(
            folds, self.decoder.penalty, validate=self.decoder.needs_validation or not published
        )
        peak = find_peak(curves, published)
        count = min(job.settings.chance.surrogates, _CURVE_SURROGATES)
        drawable = ["phase", "circular_shift", "trial_shuffle"] if trials else ["phase", "circular_shift"]
        chance = {}
        for method in as_names(job.settings.chance.methods):
            if count and method in drawable:
                store, among = self.surrogate_store, job.settings.chance.surrogates
                surrogates = SurrogateData(folds, method, count, trials, job.settings.seed, store, among)
                chance[method] = chance_curve(curves, surrogates)
        summed_rank = torch.stack([curve.order.argsort() for curve in curves]).sum(0)
        best_first = folds.channels()[0][summed_rank.argsort(stable=True)].tolist()
        self.metrics["channel_ranking"] = [self.front_end.used_channels[index] for index in best_first]
        for index, entry in enumerate(entries.values()):
            entry["channel_curve"] = peak.curve[:, index]
            entry["peak"] = {"n_channels": peak.n_channels[index], "r": peak.r[index]}
        return CurveAnalysis(peak, chance, folds.n_leading)

    def _maps(self, final: Regressor, whole: Split) -> WeightMaps:
        n_leading, front_end = self.problem.folds.n_leading, self.front_end
        if not final.has_weights:
            final = final.stand_in()
            final.fit_whole(whole, [])
        maps = filter_maps(final, whole, n_leading)
        columns = self.features if whole.columns is None else whole.columns.tolist()
        delay = self.job.settings.features.as_dict().get("delay") or 0
        self.metrics["lags"] = {
            "seconds": np.arange(whole.n_lags) / front_end.output_sfreq + delay,
            "weight_share": maps.weight_share,
            "pattern_share": maps.pattern_share,
            "r_alone": maps.lag_r,
        }
        features = np.array(front_end.feature_names)[columns].tolist()
        return WeightMaps(maps, features, self.problem.names[:n_leading])

    def _score_through_synergies(self, entries: dict[str, Any], results: list[FoldResult]) -> None:
        """Score each joint as the decoded synergies give it."""
        folds, joints = self.problem.folds, self.problem.targets.names
        count = folds.recipe.synergies
        by_fold = []
        for result in results:
            assert result.fold.train.mixing is not None
            rebuilt = result.predicted[:, :count] @ result.fold.train.mixing[:, :count].T
            by_fold.append(scores(rebuilt, result.measured[:, count:])[0])
        for joint, r in zip(joints, fold_median(torch.stack(by_fold).cpu().numpy()), strict=True):
            entries[joint]["r_from_synergies"] = r
        loadings, shares = (values[..., :count].cpu().numpy() for values in folds.synergies)
        self.metrics["synergies"] = {"variance": shares, "joints": joints, "loadings": loadings.T}

    def _synergy_courses(self, whole: Split) -> dict[str, Array]:
        problem = self.problem
        if not problem.trials:
            return {}
        synergies = whole.targets()[:, : problem.folds.recipe.synergies]
        progress = torch.linspace(0, 1, 101, dtype=torch.float64, device=self.job.device)
        labels = np.array(problem.labels)
        stretched = problem.trials.read(synergies, np.arange(len(labels))[:, None], progress).cpu().numpy()
        return {label: stretched[labels == label] for label in sorted(set(problem.labels))}


def surrogate_store(job: Job) -> SurrogateStore | None:
    """Keep all surrogates' moments for the later jobs of a sweep, and else those that the curve will use."""
    if job.store is not None:
        return job.store.setdefault("surrogates", SurrogateStore())
    # Telling that the data are the same needs them on the host, and a GPU would have to be waited for.
    if job.settings.analyses.channel_curve and job.device.type == "cpu":
        return SurrogateStore(_CURVE_SURROGATES)
    return None
