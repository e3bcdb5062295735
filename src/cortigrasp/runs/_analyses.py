"""The analyses that a continuous run can add to its scores."""

from functools import partial
from typing import Any

import numpy as np
import torch

from cortigrasp.decoders import Decoder, LinearDecoder, WienerFilter
from cortigrasp.errors import CortigraspError, listing, notice
from cortigrasp.evaluation import (
    FoldResult,
    Folds,
    Subsets,
    SurrogateData,
    chance_curve,
    filter_maps,
    find_peak,
    fold_curves,
    fold_median,
    score_subsets,
    scores,
)
from cortigrasp.features import OVER_THE_EYES, electrode, eog_channels, extract
from cortigrasp.report import Section, curve_section, filter_section, subsets_section, synergy_section
from cortigrasp.runs._channels import by_owner, features_of
from cortigrasp.runs._front_end import build_front_end
from cortigrasp.runs._job import Job
from cortigrasp.runs._problem import Problem
from cortigrasp.runs._settings import Config, as_names
from cortigrasp.solvers import Split

_CURVE_SURROGATES = 20


class Analyses:
    """Built before the folds are fitted, so that a mistake in their settings shows at once."""

    def __init__(self, job: Job, problem: Problem) -> None:
        self.job, self.problem = job, problem
        self.settings = job.config.analyses
        self.front_end = problem.extracted.front_end
        columns = problem.folds.whole.columns
        self.features = (
            list(range(len(self.front_end.feature_channels))) if columns is None else columns.tolist()
        )
        groups = (self.settings.groups or {}).items()
        self.groups = {
            str(name): features_of(self.front_end, members, f"analyses.groups.{name}")
            for name, members in groups
        }
        band = self.settings.electrode_band
        if band is not None and band not in self.front_end.feature_bands:
            raise CortigraspError(
                f"analyses.electrode_band is {band!r}, but the bands are "
                f"{listing(filter(None, dict.fromkeys(self.front_end.feature_bands)))}."
            )
        # Hundreds of refits are only affordable in closed form.
        self.decoder = (
            job.decoder if isinstance(job.decoder, WienerFilter) else WienerFilter(job.decoder.n_lags)
        )
        self.metrics: dict[str, Any] = {}

    def run(
        self, entries: dict[str, Any], results: list[FoldResult], final: Decoder, whole: Split
    ) -> list[Section]:
        """Return the report's sections, and add their numbers to `entries` and `self.metrics`."""
        sections = []
        if self.problem.folds.recipe.synergies:
            sections.append(self._synergies(entries, results, whole))
        if self.settings.channel_curve and len(self.problem.folds) < 3:
            notice("The channel curve was skipped: choosing its peak needs at least 3 folds.")
        elif self.settings.channel_curve:
            sections.append(self._curve(entries))
        if self.settings.maps:
            sections.append(self._maps(final, whole))
        bands = by_owner(self.front_end.feature_bands, self.features)
        if self.settings.bands and len(bands) > 1:
            sections.append(self._section("bands", "Each band alone", self._scored("bands", bands), entries))
        band = self.settings.electrode_band
        chosen = [index for index in self.features if band in (None, self.front_end.feature_bands[index])]
        electrodes = by_owner(self.front_end.feature_channels, chosen)
        if self.settings.electrodes and len(electrodes) > 1:
            sections.append(
                self._section(
                    "electrodes", "Each electrode alone", self._scored("electrodes", electrodes), entries
                )
            )
        if self.groups:
            sections.append(
                self._section("groups", "Groups of electrodes", self._scored("groups", self.groups), entries)
            )
        if self.settings.eyes and (eyes := self._eyes()):
            sections.append(self._section("eyes", "Could it be the eyes?", eyes, entries))
        return sections

    def _scored(self, name: str, subsets: dict[str, list[int]], folds: Folds | None = None) -> Subsets:
        progress = partial(self.job.progress, f"Analysing {name}")
        return score_subsets(self.decoder, folds or self.problem.folds, subsets, progress)

    def _section(self, name: str, title: str, subsets: Subsets, entries: dict[str, Any]) -> Section:
        for index, entry in enumerate(entries.values()):
            pairs = zip(subsets.names, subsets.r[:, index], subsets.fvaf[:, index], strict=True)
            entry[name] = {subset: {"r": r, "fvaf": fvaf} for subset, r, fvaf in pairs}
        text = [
            f"The same folds, with a {type(self.decoder).__name__} on each subset of the features. These are "
            "not tested against chance."
        ]
        if name == "eyes":
            text.append(
                "A score that falls without the frontal channels, or that EOG alone reaches, may come from "
                "the eyes."
            )
        layout = self.job.layout(subsets.names) if name == "electrodes" else None
        return subsets_section(
            name, title, text, subsets, list(entries), [entry["r"] for entry in entries.values()], layout
        )

    def _eyes(self) -> Subsets | None:
        parts = []
        rest = [
            i for i in self.features if electrode(self.front_end.feature_channels[i]) not in OVER_THE_EYES
        ]
        if 0 < len(rest) < len(self.features):
            parts.append(self._scored("the eyes", {"no_frontal": rest}))
        if eog := eog_channels(self.job.dataset):
            parts += self._eog_alone(eog)
        if not parts:
            return None
        return Subsets(
            [part.names[0] for part in parts],
            np.vstack([p.r for p in parts]),
            np.vstack([p.fvaf for p in parts]),
        )

    def _eog_alone(self, eog: list[str]) -> list[Subsets]:
        job, problem = self.job, self.problem
        settings = Config({**job.config.features, "average_reference": False, "drop": None})
        if settings.kind == "band_power":
            del settings["drop"]
        front_end = build_front_end(job.dataset, eog, settings, None).to(job.device)
        x = extract(job.dataset, problem.extracted.survey.stretches, front_end).x
        if not x.isfinite().all():
            notice("The decoder from EOG alone was skipped: the EOG holds NaN.")
            return []
        return [self._scored("EOG", {"eog_only": list(range(x.shape[1]))}, problem.folds.with_features(x))]

    def _curve(self, entries: dict[str, Any]) -> Section:
        job, folds, trials = self.job, self.problem.folds, self.problem.trials
        job.progress("Channel curve", None)
        curves = fold_curves(
            folds, self.decoder.penalty, validate=self.decoder.needs_validation or not job.published
        )
        peak = find_peak(curves, job.published)
        count = min(job.config.chance.surrogates, _CURVE_SURROGATES)
        drawable = ["phase", "circular_shift"] + ["trial_shuffle"] * bool(trials)
        methods = [method for method in as_names(job.config.chance.methods) if method in drawable and count]
        chance = {
            method: chance_curve(
                curves, SurrogateData(folds.whole, method, count, trials, job.config.seed, job.store)
            )
            for method in methods
        }
        mean_rank = torch.stack([curve.order.argsort() for curve in curves]).sum(0)
        channels = self.front_end.used_channels
        ranking = [channels[index] for index in folds.channels()[0][mean_rank.argsort(stable=True)].tolist()]
        self.metrics["channel_ranking"] = ranking
        for index, entry in enumerate(entries.values()):
            entry["channel_curve"] = peak.curve[:, index]
            entry["peak"] = {"n_channels": peak.n_channels[index], "r": peak.r[index]}
        baseline = [entry["baseline"]["r"] for entry in entries.values()]
        return curve_section(
            peak, chance, baseline, list(entries), min(folds.n_leading, 6), ranking, job.published
        )

    def _maps(self, final: Decoder, whole: Split) -> Section:
        n_leading, front_end = self.problem.folds.n_leading, self.front_end
        if not isinstance(final, LinearDecoder):
            final = WienerFilter(final.n_lags)
            final.fit_whole(whole, [])
        maps = filter_maps(final, whole, n_leading)
        columns = self.features if whole.columns is None else whole.columns.tolist()
        features = np.array(front_end.feature_names)[columns].tolist()
        lag_seconds = np.arange(whole.n_lags) / front_end.output_sfreq + (
            self.job.config.features.get("delay") or 0
        )
        self.metrics["lags"] = {
            "seconds": lag_seconds,
            "weight_share": maps.weight_share,
            "pattern_share": maps.pattern_share,
            "r_alone": maps.lag_r,
        }
        return filter_section(
            maps, lag_seconds, features, self.problem.names[:n_leading], self.job.layout(features)
        )

    def _synergies(self, entries: dict[str, Any], results: list[FoldResult], whole: Split) -> Section:
        problem = self.problem
        count, joints = problem.folds.recipe.synergies, problem.targets.names
        loadings, shares = (values[..., :count].cpu().numpy() for values in problem.folds.synergies)
        by_fold = []
        for result in results:
            assert result.fold.train.mixing is not None
            rebuilt = result.predicted[:, :count] @ result.fold.train.mixing[:, :count].T
            by_fold.append(scores(rebuilt, result.measured[:, count:])[0])
        projected = fold_median(torch.stack(by_fold).cpu().numpy())
        for joint, r in zip(joints, projected, strict=True):
            entries[joint]["r_from_synergies"] = r
        self.metrics["synergies"] = {"variance": shares, "joints": joints, "loadings": loadings.T}
        courses = {}
        if problem.trials:
            progress = torch.linspace(0, 1, 101, dtype=torch.float64, device=self.job.device)
            stretched = problem.trials.read(
                whole.targets()[:, :count], np.arange(len(problem.labels))[:, None], progress
            )
            courses = {
                label: stretched.cpu().numpy()[np.array(problem.labels) == label]
                for label in sorted(set(problem.labels))
            }
        joint_r = {
            "decoded directly": [entries[joint]["r"] for joint in joints],
            "from synergies": projected.tolist(),
        }
        return synergy_section(problem.names[:count], joints, loadings, shares, courses, joint_r)
