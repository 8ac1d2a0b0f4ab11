"""How sources on different grids and scales are brought together."""

from dataclasses import dataclass

from napari_fusion.parameters import Settings, parameter


@dataclass(frozen=True, kw_only=True)
class Volumes(Settings):
    """How sources on different grids and intensity scales are brought together."""

    register: bool = parameter(False, "Find and undo the patient's movement between the scans.")
    windows: tuple[str, ...] = parameter((), "The intensity window of each source.")
