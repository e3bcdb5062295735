"""The paragraph for a paper's methods, made from what the runs recorded."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from cortigrasp.errors import listing

# What is cited, and where.
_WORKS = {
    "Agashe et al., 2015": "Frontiers in Neuroscience 9:121",
    "Bai et al., 2018": "arXiv:1803.01271",
    "Barachant et al., 2012": "IEEE Transactions on Biomedical Engineering 59:920",
    "Blankertz et al., 2011": "NeuroImage 56:814",
    "Breiman, 1996": "Machine Learning 24:49",
    "Cho et al., 2014": "EMNLP, page 1724",
    "Dupré la Tour et al., 2022": "NeuroImage 264:119728",
    "Flint et al., 2014": "NeuroImage, doi:10.1016/j.neuroimage.2014.07.049",
    "Holland and Welsch, 1977": "Communications in Statistics A6:813",
    "Nadeau and Bengio, 2003": "Machine Learning 52:239",
    "Pei et al., 2019": "IEEE Access, doi:10.1109/ACCESS.2019.2895566",
    "Rakotomamonjy et al., 2008": "Journal of Machine Learning Research 9:2491",
    "Ramoser et al., 2000": "IEEE Transactions on Rehabilitation Engineering 8:441",
    "Schirrmeister et al., 2017": "Human Brain Mapping 38:5391",
    "Wu et al., 2006": "Neural Computation 18:80",
    "Zanini et al., 2018": "IEEE Transactions on Biomedical Engineering 65:1107",
}
_DECODERS = {
    "wiener": "a Wiener filter (Agashe et al., 2015)",
    "cascade": "a Wiener cascade (Flint et al., 2014)",
    "refined_cascade": "a Wiener cascade (Flint et al., 2014), refined by gradient descent",
    "auto": "a stacked blend of several models (Breiman, 1996)",
    "banded": "banded ridge regression (Dupré la Tour et al., 2022)",
    "kalman": "a Kalman filter (Wu et al., 2006)",
    "robust": "robust regression (Holland and Welsch, 1977)",
    "gru": "a gated recurrent network (Cho et al., 2014)",
    "tcn": "a temporal convolutional network (Bai et al., 2018)",
    "lda": "linear discriminant analysis with shrinkage (Blankertz et al., 2011)",
    "logistic": "penalised logistic regression",
    "mkl": "multiple kernel learning (Rakotomamonjy et al., 2008)",
    "convnet": "a shallow convolutional network (Schirrmeister et al., 2017)",
}
_SPATIAL = {
    "tangent": "mapped to the Riemannian tangent space (Barachant et al., 2012)",
    "csp": "reduced to common spatial patterns (Ramoser et al., 2000)",
}
_LEVELS = {"test file": "Scores are those of separate test recordings."}


def describe_method(decoder: str, settings: Mapping[str, Any], metrics: Mapping[str, Any]) -> list[str]:
    """Return the sentences on one run, from its settings by dotted key and its metrics."""
    sentences = [*_front_end(settings, metrics), f"The decoder was {_DECODERS.get(decoder, decoder)}."]
    if settings["task.kind"] == "movements":
        sentences.append("It predicted the weights of whole-movement synergies (Pei et al., 2019).")
    held_out = (metrics.get("classification") or metrics).get("held_out")
    if start := metrics.get("start"):
        then = "was updated on the training recordings" if start["updated"] else "was not fitted again"
        sentences.append(f"It had been fitted on earlier recordings, and {then}.")
    if held_out:
        sentences.append(_LEVELS.get(held_out["by"], f"Each {held_out['by']} was held out in turn."))
    else:
        sentences.append(f"Scores were cross-validated in {len(metrics['folds'])} folds.")
    if settings["adapt"] == "supervised":
        sentences.append(
            "During the test, each trial or block was predicted first, and its label was then learnt from by "
            "recursive ridge regression."
        )
    if metrics.get("saw_test_data"):
        sentences.append(f"These steps saw test data: {'; '.join(metrics['saw_test_data'])}.")
    if count := settings["chance.surrogates"]:
        kind = "permutations of the labels" if "classification" in metrics else "surrogates"
        sentences.append(f"Chance was estimated from up to {count} {kind}.")
    else:
        sentences.append("Scores were not tested against chance.")
    controls = [source for source, score in metrics.get("controls", {}).items() if score is not None]
    if controls:
        sentences.append(
            f"As controls, linear decoders were scored on what shows the {' and the '.join(controls)}."
        )
    return sentences


def _front_end(settings: Mapping[str, Any], metrics: Mapping[str, Any]) -> list[str]:
    kind, sentences = settings["features.kind"], []
    steps = " ".join(metrics.get("steps", []))
    if "regressed out" in steps or "projected out" in steps:
        sentences.append(
            "Sources outside the motor cortex were attenuated by a spatial filter fitted without labels."
        )
    if metrics.get("ica_removed") is not None:
        sentences.append("Components of the eyes were removed by ICA.")
    edges = [
        f"{name}-pass filtered at {settings[f'features.{name}pass']:g} Hz"
        for name in ("high", "low")
        if re.search(f"{name}-pass", steps, re.IGNORECASE) and settings.get(f"features.{name}pass")
    ]
    if edges:
        phase = "causally" if metrics["causal"] else "with zero phase"
        sentences.append(f"The signals were {' and '.join(edges)}, {phase}.")
    if kind == "rhythms":
        recentred = (
            "recentred on their running mean (Zanini et al., 2018) and " if "running mean" in steps else ""
        )
        sentences.append(
            f"Covariances in frequency bands were {recentred}{_SPATIAL[settings['features.spatial']]}."
        )
    elif kind == "band_power":
        bands = listing((f"{low:g}-{high:g}" for low, high in settings["features.bands"]), 20)
        sentences.append(f"The features were log band powers (Flint et al., 2014), asked for in {bands} Hz.")
    else:
        sentences.append(
            "The features were " + ("used as given." if kind == "as_given" else "the potentials.")
        )
    return sentences


def methods_text(opening: str, methods: Mapping[str, Sequence[str]], tests: str) -> str:
    """Return Markdown: what all methods share, what each has of its own, the tests, and the references."""
    first = next(iter(methods.values()))
    shared = [sentence for sentence in first if all(sentence in own for own in methods.values())]
    parts = [opening, *shared]
    for name, sentences in methods.items():
        own = " ".join(sentence for sentence in sentences if sentence not in shared)
        plain = re.sub(r"([\\`*_\[\]<>])", r"\\\1", name)
        parts += [f'For "{plain}", {own[0].lower()}{own[1:]}'] if own else []
    paragraph = " ".join(filter(None, [*parts, tests]))
    cited = [f"- {work}. {place}." for work, place in _WORKS.items() if work in paragraph]
    return "\n".join(["# Methods", "", paragraph, "", *(["## References", "", *cited] if cited else []), ""])
