"""All the metrics of a stream of media, in memory that hardly grows with their number."""

import collections

import numpy as np

from bpdiff.metrics import pointwise
from bpdiff.metrics.posterior_tests import ranks, tarp
from bpdiff.metrics.regions import near_scatterers
from bpdiff.metrics.sinkhorn import sinkhorn_figures
from bpdiff.typing import Media, Samples

SINKHORN_MEDIA = 500  # the paper's number; the figure depends on it
NOMINAL_COVERAGES = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


class Scorecard:
    def __init__(self) -> None:
        self.per_medium: dict[str, list[float]] = collections.defaultdict(list)
        self._coverages: list[np.ndarray] = []
        self._pairs: list[np.ndarray] = []
        self._rank_shares: list[np.ndarray] = []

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
            seed = len(self._rank_shares)
            scores["tarp"] = tarp(samples, truth, seed=seed)
            # The truth and the samples choose the pixels alike, or the choice itself would shift the ranks.
            near = near_scatterers(np.abs(samples).sum(1) + np.abs(truth))
            for own, chosen in zip(ranks(samples, truth, seed), near, strict=True):
                self._rank_shares.append(np.bincount(own[chosen], minlength=samples.shape[1] + 1) / chosen.sum())
        if misfit is not None:
            scores["misfit"] = misfit.mean(-1)
        self.add_scores(scores)
        self._pairs.extend(np.stack([samples[:, 0], truth], axis=1)[: SINKHORN_MEDIA - len(self._pairs)])

    def add_scores(self, scores: dict[str, np.ndarray]) -> None:
        """Adds scores that were computed elsewhere, each with a value for every medium."""
        for name, values in scores.items():
            self.per_medium[name].extend(values.tolist())

    def summary(self, sinkhorn: bool = True) -> dict[str, float | None]:
        """NAME, NAME_stderr and NAME_median over the media for which a metric is defined, as fractions."""
        result: dict[str, float | None] = {}
        for name, listed in self.per_medium.items():
            values = np.array(listed)[np.isfinite(listed)]
            result[name] = float(values.mean()) if len(values) else None
            result[f"{name}_stderr"] = float(values.std(ddof=1) / np.sqrt(len(values))) if len(values) > 1 else None
            result[f"{name}_median"] = float(np.median(values)) if len(values) else None
        if (shares := self.rank_shares()) is not None:
            result["rank_deviation"] = float(np.abs(shares - shares.mean()).sum() / 2)
        if sinkhorn:
            result["sinkhorn_cost"], result["sinkhorn_divergence"] = sinkhorn_figures(*np.stack(self._pairs, axis=1))
        return result

    def rank_shares(self) -> np.ndarray | None:
        """How often the truth has each rank among the samples, at the pixels near scatterers."""
        return np.mean(self._rank_shares, axis=0) if self._rank_shares else None

    def calibration(self) -> np.ndarray | None:
        """The coverage reached at each of `NOMINAL_COVERAGES`, where there were several samples."""
        return np.mean(self._coverages, axis=0) if self._coverages else None
