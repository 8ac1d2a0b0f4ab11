"""What was done, as versioned JSON."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

from napari_fusion.errors import FusionError, unknown_name
from napari_fusion.methods import make_method
from napari_fusion.methods.base import Method
from napari_fusion.parameters import Parameter, describe
from napari_fusion.prepare.corrections import Corrections
from napari_fusion.prepare.layout import Layout
from napari_fusion.prepare.volumes import Volumes
from napari_fusion.presets.preset import Preset

VERSION = 1
GROUPS = ("method", "layout", "corrections", "volumes")


class Input(NamedTuple):
    axes: str
    shape: tuple[int, ...]
    dtype: str


@dataclass(frozen=True)
class Recipe:
    """The settings of a fusion, enough to repeat it on given inputs."""

    method: Method
    layout: Layout = field(default_factory=Layout)
    corrections: Corrections = field(default_factory=Corrections)
    volumes: Volumes = field(default_factory=Volumes)
    axes: str | None = None  # As the user gave them.
    inputs: tuple[Input, ...] = ()
    guides: tuple[str, ...] = ()  # The fields of `Guides` that were used.
    value_range: tuple[float, float] | None = None  # As it was found, if the method needed one.

    def parameters(self) -> dict[str, Parameter]:
        """Describe every setting, by name."""
        groups = (describe(type(getattr(self, group))) for group in GROUPS)
        return {name: parameter for group in groups for name, parameter in group.items()}

    def updated(self, values: Mapping[str, Any]) -> "Recipe":
        """Return a copy with these settings, of whichever group."""
        known = self.parameters()
        for name in values:
            if name not in known:
                raise unknown_name("parameter", name, known)
        changes = {}
        for group in GROUPS:
            settings = getattr(self, group)
            own = describe(type(settings))
            changes[group] = settings.updated({n: v for n, v in values.items() if n in own})
        return replace(self, **changes)

    def to_json(self) -> str:
        content = {"version": VERSION} | asdict(self)
        content["method"] = {"name": self.method.name, "parameters": content["method"]}
        content["inputs"] = [given._asdict() for given in self.inputs]
        return json.dumps(content, indent=2)

    @classmethod
    def from_json(cls, text: str) -> "Recipe":
        content = json.loads(text)
        if content["version"] > VERSION:
            raise FusionError("The recipe is from a newer napari-fusion; upgrade to use it.")
        return cls(
            make_method(content["method"]["name"], **content["method"]["parameters"]),
            Layout().updated(content["layout"]),
            Corrections().updated(content["corrections"]),
            Volumes().updated(content["volumes"]),
            content["axes"],
            tuple(Input(i["axes"], tuple(i["shape"]), i["dtype"]) for i in content["inputs"]),
            tuple(content["guides"]),
            content["value_range"] and tuple(content["value_range"]),
        )


def from_preset(preset: Preset) -> Recipe:
    return Recipe(make_method(preset.method)).updated(preset.settings)


def as_recipe(recipe: Any) -> Recipe:
    """Return a `Recipe`, or the one that a JSON file or a result file holds."""
    if isinstance(recipe, Recipe):
        return recipe
    from pathlib import Path

    return Recipe.from_json(Path(recipe).read_text())
