"""The upgrades of stored records. Each is applied once, when its file is read, so no other code meets an older format.

A field that a record merely lacks needs no upgrade: it takes its default when the record becomes an object again.
"""

from pathlib import Path
from typing import Any

Record = dict[str, Any]

_GAINS_OF_CALIBRATION = ("solver_gain", "misfit_gain", "noise_gain", "blind_gain", "aperture_gain", "patchy")


def upgraded_model(records: Record, version: int) -> Record:
    """The attributes of a model's file."""
    records = {"classes": {}, "history": []} | records
    records["architecture"] = _architecture(records["architecture"], records["acquisition"], version)
    if "run" in records["origin"]:
        records["origin"] = records["origin"] | {"run": upgraded_run(records["origin"]["run"], version)}
    if version < 13 and "conformal" in records:  # the noise of its examples was not recorded
        records["origin"] = records["origin"] | {"most_noise": None}
    if "calibration" in records:  # version 2 has one, which was fitted with the default sampler
        records["calibrations"] = {"multistep": records.pop("calibration")}
    if version < 12:
        discrepancy = records.pop("discrepancy", {"size": 0.0})["size"]
        if "familiarity" in records and not discrepancy:  # it was fitted to evidence with this weight
            settings = records["architecture"].get("settings", {}) | {"unexplained_weight": 2.0}
            records["architecture"] = records["architecture"] | {"settings": settings}
        for name, size in (("calibrations", discrepancy), ("absorption_calibrations", 0.0)):
            if name in records:
                records[name] = {sampler: _calibration(one, size) for sampler, one in records[name].items()}
    if version < 14:  # without a discrepancy, the network knows its own media, whatever their texture
        for calibration in records.get("calibrations", {}).values():
            calibration |= {} if calibration["discrepancy"] else {"most_texture": 1.0}
    return records


def upgraded_run(record: Record, version: int) -> Record:
    """A run's config.json, or the copy of it in its model."""
    record = {"data_path": "", "classes": {}, "own_functions": [], "initial": "", "digest": None} | record
    record["train"] = {"noise_levels": "tangent"} | record["train"]
    record["model"] = _architecture(record["model"], record["data"]["acquisition"], version)
    # Before that version the initial model's fingerprint was computed in another way, so it can confirm no model.
    if record["initial"] and version < (14 if record["model"]["latent"] == "gauss_newton" else 12):
        record["initial"] = None
    return record


def tree_of_checkpoint(step: Path) -> Path:
    """The folder of a checkpoint's arrays. Up to version 11 they lay directly in the folder of their step."""
    return step / "default" if (step / "default").is_dir() else step


def _architecture(record: Record, acquisition: Record, version: int) -> Record:
    """Up to version 2, WideBNet's two channels were normalised within each pixel unless it had fewer frequencies.

    Up to version 12, AdjointFlow started from the latent's first channel.
    """
    if version < 13 and record.get("objective") == "adjoint_flow":
        return record | {"settings": record.get("settings", {}) | {"learned_start": True}}
    has_norm = record["latent"] == "widebnet" and record["network"] in ("cnn", "uvit")
    if version <= 2 and has_norm and len(acquisition["frequencies"]) >= 3:
        return record | {"network_options": {"latent_norm": "pixel"}}
    return record


def _calibration(record: Record, discrepancy: float) -> Record:
    """Up to version 4 a calibration had white noise alone. From 5 on it rescaled the spread, unless `independent`."""
    record = dict.fromkeys(_GAINS_OF_CALIBRATION, 0.0) | {"knee": 1.0} | record
    spread = [record.pop("spread", 1.0), record.pop("blind_spread", 0.0), record.pop("noisy_spread", 0.0)]
    is_rescaled = not record.pop("independent", False) and record["solver_gain"] > 0
    return record | {"discrepancy": discrepancy, "spread": spread if is_rescaled else None}
