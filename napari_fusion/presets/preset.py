"""What a preset is."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Preset:
    """A job, with the method and the settings that suit it."""

    name: str
    title: str
    summary: str
    method: str
    # By name, of the method or of `Layout`, `Corrections` or `Volumes`.
    settings: Mapping[str, Any] = field(default_factory=dict)
