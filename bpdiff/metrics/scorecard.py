"""All the metrics of a stream of media, in memory that hardly grows with their number."""

import collections

import numpy as np

from bpdiff.metrics import pointwise
from bpdiff.metrics.sinkhorn import sinkhorn_figures
from bpdiff.typing import Media, Samples

SINKHORN_MEDIA = 500  # the paper's number; the figure depends on it
NOMINAL_COVERAGES = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


class Scorecard:
    def __init__(self) -> None:
        self.per_medium: dict[str, list[float]] = collections.defaultdict(list)
        self._coverages: list[np.ndarray] = []
        self._pairs: list[np.ndarray] = []

    def add(self, samples: Samples, truth: Media, misfit: np.ndarray | None = None) -> None:
        scores = {
            "rrmse": pointwise.rrmse(samples, truth),
            "melr": pointwise.melr(samples, truth),
            "crps": pointwise.crps(samples, truth),
        }
        if samples.shape[1] > 1:
            scores["rrmse_of_mean"] = pointwise.rrmse(samples.mean(1, keepdims=True), truth)
            scores["crps_unbiased"] = pointwise.crps(samples, truth, unbiased=True)
            scores["spread"], scores["coverage"] = pointwise.spread(samples), pointwise.coverage(samples, truth)
            self._coverages.extend(
                np.stack([pointwise.coverage(samples, truth, level) for level in NOMINAL_COVERAGES], axis=1)
            )
        if misfit is not None:
            scores["misfit"] = misfit.mean(-1)
        for name, values in scores.items():
            self.per_medium[name].extend(values.tolist())
        self._pairs.extend(np.stack([samples[:, 0], truth], axis=1)[: SINKHORN_MEDIA - len(self._pairs)])

    def summary(self, sinkhorn: bool = True) -> dict[str, float | None]:
        """NAME, NAME_stderr and NAME_median over the media for which a metric is defined, as fractions."""
        result: dict[str, float | None] = {}
        for name, listed in self.per_medium.items():
            values = np.array(listed)[np.isfinite(listed)]
            result[name] = float(values.mean()) if len(values) else None
            result[f"{name}_stderr"] = float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None
            result[f"{name}_median"] = float(np.median(values)) if len(values) else None
        if sinkhorn:
            result["sinkhorn_cost"], result["sinkhorn_divergence"] = sinkhorn_figures(*np.stack(self._pairs, axis=1))
        return result

    def calibration(self) -> np.ndarray | None:
        """The coverage reached at each of `NOMINAL_COVERAGES`, where there were several samples."""
        return np.mean(self._coverages, axis=0) if self._coverages else None
