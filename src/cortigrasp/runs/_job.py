"""What a task is given, and what it gives back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from cortigrasp.chain import Chain, ChainFacts
from cortigrasp.data import Dataset
from cortigrasp.report import Layout, Section, Table, Verdict, layout_in
from cortigrasp.runs._front_end import Extracted
from cortigrasp.runs._progress import Progress
from cortigrasp.runs._settings import Config
from cortigrasp.training import RunLog


@dataclass(frozen=True)
class Job:
    config: Config
    dataset: Dataset
    decoder: Any
    device: torch.device
    simulated: bool
    versions: dict[str, str]
    log: RunLog
    progress: Progress
    store: dict[Any, Any] | None = None  # passed from job to job of a sweep

    @property
    def published(self) -> bool:
        return self.config.protocol == "published"

    def layout(self, channels: list[str]) -> Layout | None:
        return layout_in(self.dataset, channels)

    def facts(
        self, extracted: Extracted, names: list[str], units: list[str], outputs: torch.Tensor
    ) -> ChainFacts:
        """Describe a chain whose outputs on its training data are `outputs`."""
        return ChainFacts(
            units=[self.dataset.units.get(name, "") for name in extracted.survey.channels],
            input_scale=extracted.survey.scale.tolist(),
            target_names=names,
            target_units=units,
            output_scale=np.percentile(outputs.abs().cpu().numpy(), 95, axis=0).tolist(),
            simulated=self.simulated,
            versions=self.versions,
        )


@dataclass
class Outcome:
    """`steps` says what was done after the front end, and `leaks` which of it saw test data."""

    extracted: Extracted
    chain: Chain
    metrics: dict[str, Any]
    predictions: dict[str, Any]
    verdict: Verdict
    summary: Table
    sections: list[Section]
    steps: list[str]
    leaks: list[str] = field(default_factory=list)
