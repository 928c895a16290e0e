"""How far `calibrate` leaves the data from the exact ones, on ten scenes of discs with random gains and no noise."""

import warnings

import numpy as np

import bpdiff
from tests.oracles import discs
from tests.oracles.rig import TEST_RIG
from tests.oracles.scenes import disc_scene

SCENES, SEED = 10, 0


def main() -> None:
    sources, receivers = (z.view(float).reshape(-1, 2) for z in (TEST_RIG.sources, TEST_RIG.receivers))
    acquisition = bpdiff.Acquisition(sources=sources, receivers=receivers, source_kind="line")
    rng, wavenumbers = np.random.default_rng(SEED), 2 * np.pi * np.array(acquisition.frequencies)
    incident = np.stack([TEST_RIG.incident(k, TEST_RIG.receivers) for k in wavenumbers])
    scenes = [disc_scene(rng) for _ in range(SCENES)]
    exact = [np.stack([discs.scattered(scene, TEST_RIG, k) for k in wavenumbers]) for scene in scenes]

    def gains(*shape: int) -> np.ndarray:
        return rng.uniform(0.5, 2, (3, *shape)) * np.exp(2j * np.pi * rng.random((3, *shape)))

    print("| empty rig | gains | mean error | largest | warnings |")
    for has_empty_rig, receivers_differ in ((True, True), (False, False), (False, True)):
        errors, warned = [], 0
        for truth in exact:
            gain = gains(1, len(sources)) * (gains(len(receivers), 1) if receivers_differ else 1)
            empty = gain * incident if has_empty_rig else None
            with warnings.catch_warnings(record=True, action="always") as caught:
                data = bpdiff.calibrate(gain * (incident + truth), acquisition, empty)
            errors.append(np.linalg.norm(np.nan_to_num(data - truth)) / np.linalg.norm(truth))
            warned += bool(caught)
        kind = "of sources and receivers" if receivers_differ else "of sources"
        print(f"| {has_empty_rig} | {kind} | {np.mean(errors):.2%} | {np.max(errors):.2%} | {warned} |")


if __name__ == "__main__":
    main()
