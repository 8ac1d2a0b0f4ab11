"""One self-contained HTML page on a run, with a paragraph for a paper's methods."""

import base64
import io
from collections.abc import Iterable, Iterator, Sequence
from html import escape

import numpy as np
from PIL import Image as Pillow

from napari_fusion.api.faithfulness import Check
from napari_fusion.api.figures import Drawing, spell_length
from napari_fusion.api.recipe import Recipe, changed_settings, product_version
from napari_fusion.core.image import Image
from napari_fusion.core.progress import Message, warn
from napari_fusion.core.sources import Sources

PICTURE_WIDTH = 900

_PAPERS = {
    "Ancuti et al. 2017": "Ancuti, C. O., Ancuti, C., De Vleeschouwer, C. and Bovik, A. C. (2017). "
    "Single-scale fusion: an effective approach to merging images. IEEE Transactions on Image "
    "Processing.",
    "Burt and Adelson 1983": "Burt, P. J. and Adelson, E. H. (1983). The Laplacian pyramid as a "
    "compact image code. IEEE Transactions on Communications 31, 532–540.",
    "Burt and Kolczynski 1993": "Burt, P. J. and Kolczynski, R. J. (1993). Enhanced image capture "
    "through fusion. Fourth International Conference on Computer Vision, 173–182.",
    "Fu and Zhu 2014": "Fu, Z. and Zhu, H. (2014). A multi-resolution image fusion algorithm based "
    "on multi-factor weights. Journal of Digital Information Management.",
    "Hafner and Weickert 2016": "Hafner, D. and Weickert, J. (2016). Variational image fusion with "
    "optimal local contrast. Computer Graphics Forum.",
    "Li et al. 2013": "Li, S., Kang, X. and Hu, J. (2013). Image fusion with guided filtering. "
    "IEEE Transactions on Image Processing 22, 2864–2875.",
    "Mertens et al. 2009": "Mertens, T., Kautz, J. and Van Reeth, F. (2009). Exposure fusion: a "
    "simple and practical alternative to high dynamic range photography. Computer Graphics Forum "
    "28, 161–171.",
    "Toet 1989": "Toet, A. (1989). Image fusion by a ratio of low-pass pyramid. Pattern "
    "Recognition Letters 9, 245–253.",
    "Toet et al. 1989": "Toet, A., van Ruyven, L. J. and Valeton, J. M. (1989). Merging thermal "
    "and visual images by a contrast pyramid. Optical Engineering 28, 789–792.",
}
_BASED_ON = {
    **dict.fromkeys(("single-scale", "naive"), "Ancuti et al. 2017"),
    "multi-scale": "Mertens et al. 2009 and Ancuti et al. 2017",
    **dict.fromkeys(("focus", "laplacian"), "Burt and Adelson 1983"),
    "ratio": "Toet 1989",
    "contrast": "Toet et al. 1989",
    "pattern-selective": "Burt and Kolczynski 1993",
    "multi-factor": "Fu and Zhu 2014",
    "variational": "Hafner and Weickert 2016",
    "guided-filter": "Li et al. 2013",
}
# What was done to the sources, by the setting or guide that asks for it, in the steps' order.
_DONE = {
    "dark_frame": "corrected with a dark frame",
    "flat_field": "corrected with a flat field",
    "hot_pixels": "cleared of hot pixels",
    "stitch": "stitched",
    "align": "aligned",
    "register": "registered",
    "transforms": "moved by saved transforms",
    "match_exposure": "matched in brightness",
    "masks": "weighted by masks",
}
_STYLE = """
body { font: 16px/1.5 sans-serif; max-width: 60em; margin: 2em auto; padding: 0 1em; color: #222 }
img { max-width: 100% } figure { margin: 0 } pre { overflow-x: auto }
th, td { text-align: left; vertical-align: top; padding: .2em 1em .2em 0 }
.doubt { color: #a40000; font-weight: bold }
"""


def page(
    image: Image,
    sources: Sources,
    recipe: Recipe,
    drawing: Drawing,
    checks: Sequence[Check],
    messages: Iterable[Message],
) -> str:
    """Return the page. It names no path of its own accord, since one could name a patient."""
    said = dict.fromkeys((say, _without_paths(text, sources)) for say, text in messages)
    warnings = [text for say, text in said if say is warn]
    notes = [text for say, text in said if say is not warn and text not in recipe.choices]
    warnings += [
        f"{c.title}: {c.share:.1%}; see the checks below." for c in checks if c.is_doubtful
    ]
    cited = " ".join(_BASED_ON.get(name, "") for name in _method_names(recipe))
    picture = io.BytesIO()
    Pillow.fromarray(np.asarray(drawing.image)).save(picture, "PNG")
    source = "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()
    parts = [
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>Fusion report</title>',
        f"<style>{_STYLE}</style><h1>Fusion report</h1>",
        f'<figure><img alt="The fused image" src="{source}">',
        f"<figcaption>{escape(drawing.caption)}</figcaption></figure>",
        _section("Warnings", _list(warnings, "doubt") if warnings else "<p>There were none.</p>"),
        _section("What was chosen", _list(recipe.choices or ["The settings were given."])),
        _section("What was found", _table(_facts(image, sources)) + _list(notes)),
        _section("Checks of faithfulness", _checks(checks)),
        _section("For a paper's methods", f"<p>{escape(methods_text(image, sources, recipe))}</p>"),
        _list(paper for short, paper in _PAPERS.items() if short in cited),
        f"<details><summary>The recipe</summary><pre>{escape(recipe.to_json())}</pre></details>",
    ]
    return "\n".join([*parts, "</html>\n"])


def methods_text(image: Image, sources: Sources, recipe: Recipe) -> str:
    """Return a paragraph that says what was done, with the version and the papers."""
    count, fields, changed = (
        count_sources(sources),
        _count_fields(sources),
        changed_settings(recipe),
    )
    done = [text for name, text in _DONE.items() if changed.get(name) or name in recipe.guides]
    program = f"napari-fusion {product_version()}"
    if fields and count == 1:  # Flat fields leave a method nothing to do.
        text = f"The {fields} fields were {_joined(done)} with {program}"
    else:
        methods = [
            f"'{name}'" + (f" (building on {_BASED_ON[name]})" if name in _BASED_ON else "")
            for name in _method_names(recipe)
        ]
        subject = _subject(image, sources, recipe)
        text = f"The {subject} {_joined([*done, 'fused'])} with {program}, using the "
        text += f"method{'s' * (len(methods) > 1)} {_joined(methods)}"
    known, told = recipe.parameters(), {*_DONE, "pixel_size"}
    settings = [f"{n} = {known[n].format(value)}" for n, value in changed.items() if n not in told]
    text += f", with {_joined(settings)}." if settings else " and its default settings."
    if "overlay" in sources.details:
        text += " One of them was shown in colour over the anatomy."
    if "retouch" in recipe.guides:
        text += " In parts of the image, the source was chosen by hand."
    if all(image.units) and "Z" in image.axes:
        sides = " × ".join(map(_spelled, image.spacing, image.units))
        text += f" The result's voxels measure {sides} (Z, Y, X)."
    elif image.units[-1]:
        text += f" The result's pixels are {_spelled(image.spacing[-1], image.units[-1])} wide."
    return text


def _without_paths(text: str, sources: Sources) -> str:
    """Exporting programs name a scan's files and folders after the patient."""
    for number, given in enumerate(sources.inputs, 1):
        for path in given.metadata.paths if given.metadata.scan else ():
            text = text.replace(path, f"Source {number}")
    return text


def count_sources(sources: Sources) -> int:
    """Return how many sources there are, with one that is only laid over the others."""
    return len(sources.images) + ("overlay" in sources.details)


def _count_fields(sources: Sources) -> int:
    return len(sources.details["mosaic"]["names"]) if "mosaic" in sources.details else 0


def _subject(image: Image, sources: Sources, recipe: Recipe) -> str:
    count, fields = count_sources(sources), _count_fields(sources)
    noun = "volume" if "Z" in image.axes else "image"
    if count == 1:
        return f"{noun} was"
    if fields:
        return f"{count} planes of each of {fields} fields were"
    if sources.stack and not recipe.method.needs_unit_range:  # A bracket is read as a stack too.
        return f"{count} planes of each stack were"
    return f"{count} {noun}s were"


def _spelled(length: float, unit: str | None) -> str:
    return spell_length(length, unit, least=0.1)


def _method_names(recipe: Recipe) -> list[str]:
    return list(dict.fromkeys(recipe.layout.channel_methods or [recipe.method.name]))


def _joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def _facts(image: Image, sources: Sources) -> Iterator[tuple[str, str]]:
    taken, survey = image.metadata.acquisition, sources.details.get("survey", {})
    sides, noises = zip(image.spacing, image.units, strict=True), survey.get("noise", ())
    facts = {
        "Fields": _count_fields(sources),
        "Sources": count_sources(sources),
        "Result": f"{' × '.join(map(str, image.shape))} ({image.axes}), {image.dtype}",
        "Pixel size": " × ".join(_spelled(*side) for side in sides if side[1]) or "unknown",
        "Channels": ", ".join(image.channel_names),
        "Objective": taken.objective or (taken.magnification and f"{taken.magnification:g}×"),
        "Numerical aperture": taken.numerical_aperture,
        "Excitation": ", ".join(f"{length:g} nm" for length in taken.excitations if length),
        "Emission": ", ".join(f"{length:g} nm" for length in taken.emissions if length),
        "Acquired": taken.date,
        "Movement": survey and (survey.get("movement") or "none found"),
        "Noise": ", ".join(f"{noise:.3g}" for noise in noises) * any(noises),
        "Flicker": ", ".join(f"{share:.1%}" for share in survey.get("flicker", ())),
    }
    return ((label, str(value)) for label, value in facts.items() if value)


def _checks(checks: Sequence[Check]) -> str:
    rows = [
        f"<tr{' class=doubt' * check.is_doubtful}><th>{escape(check.title)}<td>{check.share:.1%}"
        f"<td>{escape(check.meaning)}"
        for check in checks
    ]
    if not rows:
        return "<p>None applies to a result that was given colour after it was fused.</p>"
    scope = "<p>On up to nine windows of the first position and time, after any corrections.</p>"
    return f"{scope}<table>{''.join(rows)}</table>"


def _section(title: str, content: str) -> str:
    return f"<h2>{escape(title)}</h2>{content}"


def _list(items: Iterable[str], style: str = "") -> str:
    return f'<ul class="{style}">{"".join(f"<li>{escape(item)}" for item in items)}</ul>'


def _table(rows: Iterable[tuple[str, str]]) -> str:
    return f"<table>{''.join(f'<tr><th>{escape(a)}<td>{escape(b)}' for a, b in rows)}</table>"
