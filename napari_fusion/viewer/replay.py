"""A run of the widget as a script or a command line: which files its layers stand for."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from napari.layers import Layer

from napari_fusion.api import snippets
from napari_fusion.api.request import Request
from napari_fusion.core.image import Image
from napari_fusion.prepare.guides import Guides
from napari_fusion.prepare.scale import with_scale
from napari_fusion.viewer import from_layers
from napari_fusion.viewer.inputs import Choice, file_behind, file_of
from napari_fusion.viewer.layers import origin_of
from napari_fusion.viewer.request import Run

_IMPORTS = {
    "np.ones(": "import numpy as np",
    "from_layers(": "from napari_fusion.viewer import from_layers",
}


def described(run: Run, retouch_path: str | None) -> Request:
    """Return what a script needs."""
    choice = run.request.choice
    files = _files_of(choice)
    inputs = [
        _expression(layers, choice.axes) if file is None else file[0]
        for (layers, _), file in zip(choice.groups, files, strict=True)
    ]
    series = [None if file is None else file[1] for file in files]
    if len(inputs) == 1 and isinstance(inputs[0], list):
        inputs = inputs[0]  # Frames that were opened as one stack.
    guides: dict[str, Any] = {"transforms": run.request.guides.transforms, "retouch": retouch_path}
    if landmarks := run.request.guides.landmarks:
        guides["landmarks"] = snippets.Code(repr(landmarks))
    for name, chosen in run.request.guide_layers.items():
        if isinstance(chosen, list):
            guides[name] = [
                _guide(x, image) for x, image in zip(chosen, choice.images, strict=True)
            ]
        elif chosen is not None:
            guides[name] = _guide(chosen, choice.images[0])
    return Request(
        recipe=replace(run.fusion.recipe, axes=run.request.recipe.axes),
        inputs=inputs,
        series=[name or 0 for name in series] if any(series) else (),
        guides=Guides(**guides),
    )


def python_snippet(request: Request, output: str) -> str:
    text = snippets.python_snippet(request, output)
    return "".join(f"{line}\n" for use, line in _IMPORTS.items() if use in text) + text


def suffix_for(image: Image) -> str:
    return ".nii.gz" if image.metadata.scan is not None and "Z" in image.axes else ".ome.tif"


def loses_scale(run: Run) -> bool:
    """Whether the layers have a scale that neither their files nor the settings can state."""
    choice, layout = run.request.choice, run.request.recipe.layout
    for (layers, image), file in zip(choice.groups, _files_of(choice), strict=True):
        if file is not None and (own := file_of(layers[0])) is not None:
            stated = with_scale(own, layout.pixel_size, layout.z_step).spacing
            count = min(len(stated), len(image.spacing))
            if not np.allclose(stated[-count:], image.spacing[-count:], rtol=1e-6, atol=0):
                return True
    return False


def _files_of(choice: Choice) -> list[tuple[Any, Any] | None]:
    """Layers that were scaled or moved are still their files, as long as they stay alike."""
    owns = [file_of(layers[0]) for layers, _ in choice.groups]
    may_move = all(own is not None and not own.metadata.scan for own in owns) and all(
        np.array_equal(image.affine, images[0].affine)  # type: ignore[union-attr]
        for images in (choice.images, owns)
        for image in images
    )
    count = 2 if len(owns) == 1 else 3  # A pixel's proportions change the result.
    may_move = may_move and _are_proportional(choice.images[0], owns[0], count)
    return [_file_of(layers, image, choice.axes, may_move) for layers, image in choice.groups]


def _are_proportional(image: Image, other: Any, count: int) -> bool:
    ratios = [a / b for a, b in zip(image.spacing[::-1], other.spacing[::-1], strict=False)]
    return bool(np.allclose(ratios[:count], ratios[0], rtol=1e-9, atol=0))


def _file_of(
    layers: Sequence[Layer], image: Image, axes: str | None, may_move: bool = False
) -> tuple[Any, Any] | None:
    """Return the path and the series that give this very image, if any do."""
    origin = origin_of(layers[0])
    if origin is None:
        unmoved = may_move or np.array_equal(image.affine, np.eye(len(image.affine)))
        file = file_behind(layers[0]) if len(layers) == 1 else None
        if file is not None and file.metadata.scan is None and unmoved:
            return layers[0].source.path, None
    elif origin.opened and (
        image is origin.image
        or (may_move and origin.image.pixels is image.pixels)
        or (may_move and axes and origin.image.pixels is getattr(image.pixels, "source", None))
    ):
        return origin.opened, origin.series
    return None


def _expression(layers: Sequence[Layer], axes: str | None = None) -> snippets.Code:
    arguments = [f"viewer.layers[{layer.name!r}]" for layer in layers]
    arguments += [f"axes={axes!r}"] if axes else []
    return snippets.Code(f"from_layers({', '.join(arguments)})")


def _guide(layer: Layer | None, source: Image) -> Any:
    if layer is None:
        return snippets.Code(f"np.ones({tuple(source.sizes[a] for a in source.space)}, bool)")
    file = _file_of([layer], from_layers(layer), None)
    return (
        file[0] if file and isinstance(file[0], str) and file[1] is None else _expression([layer])
    )
