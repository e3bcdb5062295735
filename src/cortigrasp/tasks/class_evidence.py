"""The analyses that show where a classifier's evidence lies."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from cortigrasp._typing import Array
from cortigrasp.decoders import ShrinkageLDA
from cortigrasp.decoders.classifiers.pipeline import FittedPipeline, TrialPipeline
from cortigrasp.errors import notice
from cortigrasp.evaluation.classification.fits import PipelineFits, TrialWindows, predict_held_out
from cortigrasp.evaluation.classification.folds import TrialFolds
from cortigrasp.evaluation.classification.rhythm_maps import RhythmMaps, rhythm_maps
from cortigrasp.features.extract import Features, Stretch, extract
from cortigrasp.features.front_end import FrontEnd, TrialWindow, View, slow_view
from cortigrasp.features.ica import eog_channels
from cortigrasp.features.scalp import electrode
from cortigrasp.settings.kinds import RhythmSettings
from cortigrasp.solvers.devices import in_less_memory_if_needed, skipped_if_out_of_memory, upload
from cortigrasp.tasks.channels import by_owner, given_groups
from cortigrasp.tasks.class_findings import Evidence
from cortigrasp.tasks.class_windows import Cues
from cortigrasp.tasks.features import build_front_end, eog_front_end
from cortigrasp.tasks.job import Job

_NEAR_THE_EYES = re.compile(r"FP.+|AF.+|F(7|8|9|10)")
_USUAL_BANDS = [[4.0, 8.0], [8.0, 13.0], [13.0, 20.0], [20.0, 30.0], [30.0, 45.0]]
_MAP_MARGIN = 1.5  # seconds before the onset and after the decision
_LEAST_MAP_SECONDS, _LEAST_MAP_RATE = 1.0, 40.0


class _SlowLDA(ShrinkageLDA):
    """Reads the waveform whatever the front end offers: the eyes, above all, show in slow potentials."""

    def choose_views(self, window: TrialWindow, offered: View) -> list[View]:
        return [slow_view(window)]


@dataclass(frozen=True)
class EvidenceFinder:
    """`windows` has a single time, `time` seconds from the onset: that of the saved decoder."""

    job: Job
    cues: Cues
    folds: TrialFolds
    windows: TrialWindows
    time: float

    def find(self, deployed: FittedPipeline, groups_are_kernels: bool) -> Evidence:
        wanted, evidence = self.job.settings.analyses, Evidence()
        if wanted.maps:
            self.job.progress("Mapping the rhythms", None)
            with skipped_if_out_of_memory("Mapping the rhythms"):
                evidence.maps = self._rhythm_maps()
                evidence.patterns = self._patterns(deployed)
        if wanted.bands:
            self.job.progress("Scoring each band", None)
            with skipped_if_out_of_memory("Scoring each band"):
                evidence.alone["bands"] = self._by_band()
        if wanted.eyes:  # never skipped, since the verdict needs it
            self.job.progress("Scoring the eyes alone", None)
            evidence.alone["eyes"] = in_less_memory_if_needed(self._by_the_eyes)
        if wanted.groups and not groups_are_kernels:
            groups = given_groups(self.job.settings, self._pipeline.front_end)
            with skipped_if_out_of_memory("Scoring each group"):
                evidence.alone["groups"] = {
                    name: self._accuracy(ShrinkageLDA(), own) for name, own in groups.items()
                }
        evidence.alone = {kind: scores for kind, scores in evidence.alone.items() if scores}
        return evidence

    @property
    def _pipeline(self) -> TrialPipeline:
        return self.windows.pipeline

    @cached_property
    def _in_bands(self) -> TrialWindows:
        """The same windows in the usual bands, unless the user has named others."""
        job, own = self.job, self._pipeline
        front_end, settings = own.front_end, job.settings.features
        if isinstance(settings, RhythmSettings) and settings.bands == "auto":
            bands = [band for band in _USUAL_BANDS if band[1] < front_end.output_sfreq / 2]
            usual = replace(settings, bands=bands or "auto")
            front_end = build_front_end(job.dataset, front_end.channel_names, usual, None).to(job.device)
        adapt = "running" if front_end.adapts_windows and job.adapts else "none"
        pipeline = TrialPipeline(
            front_end, ShrinkageLDA(), own.window.n_samples, chosen=own.chosen, adapt=adapt
        )
        return replace(self.windows, pipeline=pipeline)

    def _patterns(self, deployed: FittedPipeline) -> dict[str, Array]:
        trained = ~self.cues.is_test
        probabilities = deployed.probabilities(self.windows.rows_of(np.flatnonzero(trained)))
        ends = self.windows.ends[0, trained]
        return self._in_bands.pipeline.patterns(self.windows.features, ends, probabilities)

    def _by_band(self) -> dict[str, float]:
        pipeline = self._in_bands.pipeline
        if not pipeline.offered.fixed:
            return self._by_band_of_features()
        codes, rows_of = self.folds.codes, self._in_bands.rows_of
        hits = dict.fromkeys(pipeline.bands, 0)
        for fit in self.folds.few_fits:
            if np.ptp(codes[fit.train]) > 0:
                by_band = pipeline.predict_by_band(rows_of(fit.train), codes[fit.train], rows_of(fit.test))
                for band, predictions in by_band.items():
                    hits[band] += int((predictions == codes[fit.test]).sum())
        scores = {band: count / len(self.folds.tested) for band, count in hits.items()}
        return {"slow potentials": self._accuracy(_SlowLDA(), pipeline.chosen), **scores}

    def _by_band_of_features(self) -> dict[str, float]:
        """For a front end whose features each belong to a band, or to none."""
        bands = by_owner(self._pipeline.front_end.feature_bands, self._pipeline.chosen)
        return {name: self._accuracy(ShrinkageLDA(), own) for name, own in bands.items() if name}

    def _by_the_eyes(self) -> dict[str, float]:
        """The better of a classifier of rhythms and one of slow potentials, for each set of channels."""
        front_end = self._pipeline.front_end
        names = front_end.feature_channels
        frontal = [index for index, name in enumerate(names) if _NEAR_THE_EYES.fullmatch(electrode(name))]
        sets: dict[str, tuple[list[int] | None, FrontEnd, Features]] = {}
        if frontal:
            sets["frontal_only"] = frontal, front_end, self.windows.features
        eog = self._eog()
        if eog:
            sets["eog_only"] = None, *eog
        readers = [ShrinkageLDA(), _SlowLDA()] if self._pipeline.offered.fixed else [ShrinkageLDA()]
        return {name: max(self._accuracy(reader, *own) for reader in readers) for name, own in sets.items()}

    def _eog(self) -> tuple[FrontEnd, Features] | None:
        """Return a front end for the EOG channels, and their features in the same rows as the others'."""
        job, features = self.job, self.windows.features
        names = eog_channels(job.dataset)
        if not names or not set(names) <= set(eog_channels(job.sides[-1].dataset)):
            return None
        front_end = eog_front_end(job.dataset, names, job.settings.features).to(job.device)
        everything = replace(job.dataset, segments=self.cues.segments)
        x = extract(everything, _stretches_of(features, front_end), front_end).x
        if len(x) != len(features.x) or not x.isfinite().all():
            notice("The classifier of the EOG alone was skipped: the EOG holds NaN or has gaps.")
            return None
        return front_end, replace(features, x=x)

    def _accuracy(
        self,
        classifier: ShrinkageLDA,
        chosen: list[int] | None,
        front_end: FrontEnd | None = None,
        features: Features | None = None,
    ) -> float:
        """Cross-validate a linear classifier on other features of the same windows."""
        own = self._pipeline
        pipeline = TrialPipeline(front_end or own.front_end, classifier, own.window.n_samples, chosen=chosen)
        windows = TrialWindows(pipeline, features or self.windows.features, self.windows.ends)
        no_shuffles = self.folds.codes[None][:0]
        held_out = predict_held_out(
            PipelineFits(windows, self.folds), self.folds, no_shuffles, closed_form_only=True
        )
        return float((held_out.predictions[0] == self.folds.codes[self.folds.tested]).mean())

    def _rhythm_maps(self) -> RhythmMaps | None:
        """From the raw signals of the training trials, over a span that most of them have."""
        trained = ~self.cues.is_test
        cues = self.cues.only(trained)
        start = -min(_MAP_MARGIN, np.percentile(cues.onset, 25, method="lower"))
        stop = min(max(self.time, 0) + _MAP_MARGIN, np.percentile(cues.seconds_left, 25, method="lower"))
        if stop - start < _LEAST_MAP_SECONDS or cues.sfreq < _LEAST_MAP_RATE:
            return None
        owners = self._pipeline.front_end.feature_channels
        channels = list(dict.fromkeys(owners[index] for index in self._pipeline.chosen))
        if not set(channels) <= set(self.job.dataset.neural):
            return None  # the inputs are a table of features

        def trials() -> Iterator[tuple[Tensor, int]]:
            length = int((stop - start) * cues.sfreq + 1e-6)
            for number, onset, code in zip(cues.segment, cues.onset, self.folds.codes[trained], strict=True):
                segment, first = cues.segments[number], round((onset + start) * cues.sfreq)
                if 0 <= first <= segment.n_samples - length and not segment.bad[first : first + length].any():
                    samples = segment.read(channels, first, first + length)
                    if np.isfinite(samples).all():
                        yield upload(samples, self.job.device), int(code)

        return rhythm_maps(trials(), len(self.folds.classes), cues.sfreq, float(start))


def _stretches_of(features: Features, front_end: FrontEnd) -> list[Stretch]:
    """Return the raw samples from which a front end like this one gave these features."""
    lead = front_end.clock.positions(front_end.history + 1)[-1]
    stretches = []
    for stop, length in zip(np.cumsum(features.lengths), features.lengths, strict=True):
        if length:
            first, last = features.position[stop - length], features.position[stop - 1]
            stretches.append(
                Stretch(int(features.segment[stop - 1]), round(first - lead), math.ceil(last - 1e-6) + 1)
            )
    return stretches
