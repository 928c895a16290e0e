"""Gauss–Newton on large measurements, each in a process of its own, for its time, its peak memory and its error.

    python -m benchmarks.large ultrasound=RecordedData.mat optical_cell=fdtd_2d_sino_A100_R13.zip
    python -m benchmarks.large ring=24,128 turning=80,250,250 gaps=24,128,176,12

The numbers are the wavelengths across, and the transceivers, or the angles and the pixels. A ring with gaps also has
its grid and the neighbours that are not heard. A number after the cell's file is the distance of its focal plane.
"""

import argparse
import os
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import bpdiff
from benchmarks import large_cases
from benchmarks.rig_cases import Case
from bpdiff import metrics
from bpdiff.inverse.fit import Fit
from bpdiff.models.drawing import stated_fields

# Run by this release or by another, so it uses only what the first one had.
INVERT = """
import pickle, resource, sys, time, bpdiff
data, fields = pickle.load(open("case", "rb"))
began, busy = time.perf_counter(), time.process_time()
result = bpdiff.invert(data, bpdiff.Acquisition(**fields), method="gauss_newton")
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
seconds, busy = time.perf_counter() - began, time.process_time() - busy
pickle.dump((result.eta, result.misfit, seconds, busy, peak), open("result", "wb"))
"""


def named_case(name: str) -> Case:
    kind, _, given = name.partition("=")
    if kind in ("ultrasound", "optical_cell"):
        path, *focus = given.split(",")
        return getattr(large_cases, kind)(Path(path), *map(float, focus))
    exact = {
        "ring": large_cases.ring_of_discs,
        "gaps": large_cases.ring_with_gaps,
        "turning": large_cases.turning_detector,
    }
    return exact[kind](*map(int, given.split(",")))


def inverted(case: Case, checkout: Path) -> tuple[np.ndarray, np.ndarray, float, float, int]:
    fields = stated_fields(case.acquisition)
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "case").write_bytes(pickle.dumps((np.nan_to_num(case.data), fields)))
        environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
        subprocess.run([sys.executable, "-c", INVERT], cwd=folder, env=environment, check=True)
        return pickle.loads((Path(folder) / "result").read_bytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cases", nargs="+")
    parser.add_argument("--against", type=Path, help="a checkout of another release, which then runs each case too")
    parser.add_argument("--pictures", type=Path, help="a folder for them")
    flags = parser.parse_args()
    print("| case | grid | code | seconds | CPU seconds | peak GB | misfit | RRMSE (%): blurred alike, as it is |")
    for name in flags.cases:
        case, label = named_case(name), re.sub(r"=[^,]*[.][a-z]+", "", name)
        for checkout in filter(None, [Path(bpdiff.__file__).parents[1], flags.against]):
            eta, misfit, seconds, busy, peak = inverted(case, checkout)
            errors = [metrics.rrmse(view(eta), view(case.truth.real)) for view in (metrics.blur, np.asarray)]
            cells = [label, len(eta), "the other" if checkout is flags.against else "this", f"{seconds:.1f}"]
            cells += [f"{busy:.1f}", f"{peak / 1e9:.2f}", f"{misfit.max():.1%}"]
            cells += [", ".join(f"{100 * error:.2f}" for error in errors)]
            print("|", " | ".join(map(str, cells)), "|", flush=True)
            if flags.pictures and checkout is not flags.against:
                result = bpdiff.Reconstruction((Fit(case.acquisition, eta),), case.data, case.acquisition)
                result.plot(case.truth.real).savefig(flags.pictures / f"{label}.png")


if __name__ == "__main__":
    main()
