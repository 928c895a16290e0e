"""What the records of older files mean today."""

from typing import Any

from bpdiff.physics.acquisition import Acquisition


def architecture_record(record: dict[str, Any], acquisition: Acquisition, version: int) -> dict[str, Any]:
    """Up to version 2, WideBNet's two channels were normalised within each pixel unless it had fewer frequencies."""
    has_norm = record["latent"] == "widebnet" and record["network"] in ("cnn", "uvit")
    if version <= 2 and has_norm and len(acquisition.frequencies) >= 3:
        return record | {"network_options": {"latent_norm": "pixel"}}
    return record


def fitted_records(records: dict[str, Any]) -> dict[str, Any]:
    """Version 2 holds one calibration, which was fitted with the default sampler."""
    if "calibration" in records:
        return records | {"calibrations": {"multistep": records["calibration"]}}
    return records
