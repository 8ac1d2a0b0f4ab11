"""A patient's folder of volumes. napari asks about every path, so this imports little."""

from pathlib import Path

_VOLUMES = (".nii", ".nii.gz", ".nrrd", ".nhdr", ".mha", ".mhd")


def scans_in(folder: str) -> list[Path]:
    """Return the files in a patient's folder that each hold a volume."""
    try:
        files = sorted(Path(folder).iterdir())
    except (OSError, ValueError):
        return []
    return [f for f in files if f.name.lower().endswith(_VOLUMES) and not f.name.startswith(".")]
