"""From what the survey sees to a recipe, with a line on each choice; or to warnings."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from napari_fusion.api.presets import AUTO, find_preset
from napari_fusion.api.recipe import Recipe, from_preset
from napari_fusion.api.survey.channels import DARK_GROUND, PLAINLY_FLEETING, ChannelFindings
from napari_fusion.api.survey.looking import Findings
from napari_fusion.core.errors import listed
from napari_fusion.core.image import Image
from napari_fusion.core.progress import note, warn
from napari_fusion.core.settings import describe
from napari_fusion.core.sources import Sources
from napari_fusion.prepare.frames.flicker import FLICKER
from napari_fusion.prepare.scans.thick_slices import are_thick_stacks
from napari_fusion.prepare.volumes import Volumes, are_scans

FOCUS, SECTIONS = "focus", "fluorescence"  # The kinds of a channel, named as their methods.

# Of `ChannelFindings.fleeting`. Defocus stays below the first, and sections lie above the last.
_NONE, _DOUBTFUL, _LIKELY, _PLAIN = 0.12, 0.15, 0.22, PLAINLY_FLEETING
_FAR = 8  # Pixels.


@dataclass(frozen=True)
class Latitude:
    """What the survey must leave as it is."""

    fixed: frozenset[str] = frozenset()  # The settings that the user gave.
    has_transforms: bool = False
    usual_kinds: tuple[str, ...] = ()  # Of each channel, in the rest of a batch.


def by_headers(images: Sequence[Image], given: Collection[str]) -> Recipe:
    """Return the recipe that the headers call for. `given` names the user's settings."""
    if len(images) > 1 and are_scans(tuple(images)):
        recipe = _chosen(
            find_preset("ct-mri", given).name, "Scans: the sources are medical volumes"
        )
        if are_thick_stacks(images):  # Only suggested, since it changes the grid and the units.
            line = (
                "The stacks have one contrast and lie in different planes; for one sharp volume "
                "with cubic voxels, use the preset thick-slices."
            )
            note(line)
            recipe = replace(recipe, choices=(*recipe.choices, line))
        return recipe
    if len(images) > 1 and any(image.sizes.get("Z", 1) > 1 for image in images):
        # Only a medical format implies a window; other volumes keep their type and scale.
        recipe = _chosen("strongest-edges", "Volumes: each source has planes of its own")
        return recipe.updated({"windows": ()})
    start = from_preset(find_preset(AUTO))
    colours = sorted(image.sizes.get("S", 1) > 2 for image in images)
    if colours == [False, True] and not describe(type(start.method)).keys() & given:
        return _chosen("visible-infrared", "Two bands: one picture is grey and one in colour")
    return start


def _chosen(preset: str, reason: str) -> Recipe:
    line = f"{reason}, so the preset {preset} fuses them."
    note(line)
    return replace(from_preset(find_preset(preset)), choices=(line,))


def are_frames(sources: Sources, recipe: Recipe) -> bool:
    """Say whether the sources are pictures of one size, which the survey can look at."""
    images = sources.images
    sizes = {tuple(item for item in m.sizes.items() if item[0] != "S") for m in images}
    is_plain = recipe.volumes == Volumes() and recipe.layout.channels != "sources"
    are_flat = not any("Z" in image.axes or image.metadata.scan for image in images)
    return len(images) > 1 and len(sizes) == 1 and is_plain and are_flat


def lie_alike(sources: Sources) -> bool:
    """Say whether aligning would leave the frames' place in the world as it is."""
    return all(np.array_equal(m.affine, sources.images[0].affine) for m in sources.images)


def kinds_of(findings: Findings) -> tuple[str, ...]:
    """Return the kind of each channel. A faint sign counts if another channel's is plain."""
    evidence = [_evidence(channel, findings) for channel in findings.channels]
    enough = _NONE if max(evidence) >= _PLAIN else _LIKELY
    return tuple(SECTIONS if sign >= enough else FOCUS for sign in evidence)


def usual_kinds(stacks: Sequence[Findings]) -> tuple[str, ...]:
    """Return the kind that each channel has in most stacks. Empty ones have no vote."""
    counts = [len(stack.channels) for stack in stacks]
    alike = [s for s in stacks if len(s.channels) == max(counts, key=counts.count)]
    usual = []
    for index in range(len(alike[0].channels) if alike else 0):
        votes = [kinds_of(stack)[index] for stack in alike if not stack.channels[index].is_empty]
        usual.append(SECTIONS if votes and 2 * votes.count(SECTIONS) >= len(votes) else FOCUS)
    return tuple(usual)


def _evidence(channel: ChannelFindings, findings: Findings) -> float:
    """Return how strongly a channel looks like optical sections, from 0 to 1."""
    # Files do mislabel channels, and transmitted light leaves no black ground.
    is_transmitted = channel.mode == "transmitted" and channel.ground > DARK_GROUND / 3
    if is_transmitted or (findings.exposures and channel.mode != "confocal"):
        return 0.0
    if channel.mode == "confocal":
        return 1.0
    if channel.spots_spread:
        return 0.0
    if channel.spots_spread is False and not findings.drift:
        return max(channel.fleeting, _PLAIN)
    if channel.mode == "fluorescence":
        return channel.fleeting
    if channel.ground > (DARK_GROUND / 3 if channel.is_colour else DARK_GROUND):
        # Dense tissue leaves no dark ground, and must show its sections plainly.
        is_plain = channel.fleeting >= _PLAIN and not channel.is_colour and not findings.drift
        return (
            channel.fleeting
            if is_plain and channel.ground < 0.6 and channel.pedestal < 0.1
            else 0.0
        )
    if findings.drift:  # Light also comes and goes where the scene moves.
        share = 1 / 2 if findings.drift.reach < 4 * _FAR else 1 / 3
        return 0.0 if channel.is_colour else channel.fleeting * share
    return channel.fleeting / (1 + channel.is_colour)


def decide(findings: Findings, recipe: Recipe, latitude: Latitude) -> Recipe:
    """Return the recipe with the survey's choices, say them, and warn of what remains."""
    lines: list[str] = []
    keeps_method = bool(latitude.fixed & {*describe(type(recipe.method)), "channel_methods"})
    is_bracket = _is_bracket(findings)
    if is_bracket and not keeps_method:
        recipe = replace(recipe, method=from_preset(find_preset("exposure-bracket")).method)
        lines.append(
            f"Exposure bracket: the brightest of {findings.planes} frames is "
            f"{findings.exposures:.1f} times the darkest. A depth only names the best-exposed "
            "frame, with a confidence of 0."
        )
    elif not keeps_method:
        recipe = _with_kinds(recipe, findings, latitude.usual_kinds, lines)
    if recipe.method.name == FOCUS:
        recipe = _with_specimen(recipe, findings, latitude, lines)
    recipe = recipe.updated(_corrections(findings, recipe, latitude, lines))
    for line in lines:
        note(line)
    if not is_bracket or keeps_method:
        warn_of(findings, recipe, latitude.has_transforms, kinds_too=keeps_method)
    return replace(recipe, choices=tuple(lines))


def _is_bracket(findings: Findings) -> bool:
    return findings.exposures is not None and SECTIONS not in kinds_of(findings)


def _with_kinds(
    recipe: Recipe, findings: Findings, usual: Sequence[str], lines: list[str]
) -> Recipe:
    kinds = _like_the_batch(findings, usual)
    shown: Sequence[int] = range(len(kinds))
    if not recipe.layout.keeps_channels_apart:
        shown = _deciding_channels(findings, recipe.layout.reference_channel)
        kinds = (SECTIONS if all(kinds[i] == SECTIONS for i in shown) else FOCUS,) * len(kinds)
    for kind in dict.fromkeys(kinds):
        own = [index for index in shown if kinds[index] == kind]
        where = f" in {_channels(own)}" if len(set(kinds)) > 1 else ""
        lines.append(_kind_line(kind, where, findings, own, bool(usual)))
    signs = (_evidence(findings.channels[i], findings) for i in shown if kinds[i] == FOCUS)
    if not usual and max(signs, default=0) >= _DOUBTFUL:
        lines.append("If these are optical sections, use the preset fluorescence; it is unclear.")
    if len(set(kinds)) > 1:
        return recipe.updated({"channel_methods": kinds})
    if kinds[0] == SECTIONS:
        return replace(recipe, method=from_preset(find_preset(SECTIONS)).method)
    return recipe


def _like_the_batch(findings: Findings, usual: Sequence[str]) -> tuple[str, ...]:
    """Give each channel the batch's kind, unless it plainly is of the other."""
    own = kinds_of(findings)
    if len(usual) != len(own):
        return own
    kinds = []
    for index, (channel, kind) in enumerate(zip(findings.channels, usual, strict=True)):
        sign = _evidence(channel, findings)
        # An empty well is not plainly anything.
        is_lit = (
            channel.mode == "transmitted"
            or channel.is_colour
            or (channel.ground > DARK_GROUND and not channel.is_empty)
        )
        differs = sign >= _PLAIN if kind == FOCUS else sign < _NONE and is_lit
        kinds.append(own[index] if differs else kind)
    if odd := [index for index, kind in enumerate(kinds) if kind != usual[index]]:
        warn(
            f"This stack plainly differs from the rest of the batch{_within(odd, findings)}, and "
            f"gets the method {kinds[odd[0]]}; give a preset to treat all alike."
        )
    return tuple(kinds)


def _deciding_channels(findings: Findings, reference: str | None) -> Sequence[int]:
    names = [channel.name for channel in findings.channels]
    if reference is None:
        return range(len(names))
    return [names.index(reference) if reference in names else int(reference)]


def _kind_line(
    kind: str, where: str, findings: Findings, own: Sequence[int], in_batch: bool
) -> str:
    channels, planes = [findings.channels[index] for index in own], findings.planes
    title = f"{'Optical sections' if kind == SECTIONS else 'Focus stack'}{where}"
    if in_batch and any(kinds_of(findings)[index] != kind for index in own):
        return f"{title}: like the rest of the batch, so the method is {kind}."
    if kind == FOCUS:
        noise = max(channel.noise for channel in channels)
        noise = float(f"{noise:.2g}")
        return f"{title}: {planes} planes with noise of about {noise:g}, so the method is focus."
    if all(channel.mode == "confocal" for channel in channels):
        return f"{title}: the file says that its {planes} planes are, so the method is {kind}."
    share = max(channel.fleeting for channel in channels)
    if share < _PLAIN and any(channel.spots_spread is False for channel in channels):
        return f"{title}: bright spots vanish from plane to plane, so the method is {kind}."
    return (
        f"{title}: {share:.0%} of the light comes and goes over {planes} planes, so the method "
        f"is {kind}."
    )


def _with_specimen(
    recipe: Recipe, findings: Findings, latitude: Latitude, lines: list[str]
) -> Recipe:
    """Choose or suggest the remedies for transparent cells and for back light."""
    methods = recipe.layout.channel_methods or (FOCUS,) * len(findings.channels)
    channels = [c for c, name in zip(findings.channels, methods, strict=True) if name == FOCUS]
    is_free = not latitude.fixed & {"transparent", "levels"} and not findings.drift
    # The remedy blurs thick specimens, and would set one well apart from the others.
    if is_free and all(channel.vanishes for channel in channels) and not latitude.usual_kinds:
        lines.append("Transparent cells: they nearly vanish in one plane, and darken out of focus.")
        return recipe.updated({"transparent": True})
    if is_free and any(channel.gains_contrast for channel in channels):
        lines.append(
            "The specimen gains contrast out of focus; if it is thin, and comes out with dark "
            "rims, try the preset transparent-cells."
        )
    if "dehalo" not in latitude.fixed and any(channel.is_backlit for channel in channels):
        lines.append(
            "Dark parts lie beside saturated light; if thin arcs show around them, set dehalo=1."
        )
    return recipe


def _channels(indices: Sequence[int]) -> str:
    """Channels go by number, since a recipe holds no text of the user's."""
    return f"channel{'s' * (len(indices) > 1)} {listed([str(index) for index in indices])}"


def _within(indices: Sequence[int], findings: Findings) -> str:
    return f" in {_channels(indices)}" if len(findings.channels) > 1 else ""


def _corrections(
    findings: Findings, recipe: Recipe, latitude: Latitude, lines: list[str]
) -> dict[str, Any]:
    fixed, asked, chosen = latitude.fixed, recipe.corrections, dict[str, Any]()
    methods = recipe.layout.channel_methods or (recipe.method.name,)
    may_align = "align" not in fixed and ("borders" not in fixed or asked.borders != "crop")
    if _moves(findings) and may_align and not latitude.has_transforms:
        # Filling a frame's rim from the others is quicker, but needs them to be equally bright.
        borders = "keep" if _is_bracket(findings) else "fill"
        chosen |= {"align": True, "borders": asked.borders if "borders" in fixed else borders}
        lines.append(f"Aligned: {findings.drift}.")
    elif (
        findings.drift and findings.drift.shift > _FAR and may_align and not latitude.has_transforms
    ):
        lines.append(
            f"Not aligned: it seems that {findings.drift}, but oblique structures look so in "
            "sections too. If the stage moved, set align."
        )
    if FOCUS not in methods or FOCUS not in kinds_of(findings) or _is_bracket(findings):
        return chosen  # Their planes differ in brightness, and need no order.
    if findings.misplaced and "sort_frames" not in fixed:
        chosen["sort_frames"] = True
        lines.append(f"Sorted by focus: {_misplaced(findings)}.")
    flicker = 0 if "match_exposure" in fixed else _flicker(findings)
    if flicker and SECTIONS in (*methods, *kinds_of(findings)):
        lines.append(
            f"Flicker of {flicker:.0%} is left, since removing it would change the sections."
        )
    elif flicker:
        chosen["match_exposure"] = True
        lines.append(f"Flicker removed: the light jumps by {flicker:.0%} between frames.")
    return chosen


def _moves(findings: Findings) -> bool:
    """In optical sections, whatever runs obliquely through the planes seems to move."""
    return findings.drift is not None and FOCUS in kinds_of(findings)


def _flicker(findings: Findings) -> float:
    channels = zip(findings.channels, kinds_of(findings), strict=True)
    flicker = max((channel.flicker for channel, kind in channels if kind == FOCUS), default=0.0)
    return flicker if flicker > FLICKER else 0.0


def _misplaced(findings: Findings) -> str:
    frames = findings.misplaced
    subject = "planes {} are" if len(frames) > 1 else "plane {} is"
    return f"{subject.format(listed([str(index) for index in frames]))} out of order"


def warn_of(
    findings: Findings, recipe: Recipe, has_transforms: bool, kinds_too: bool = True
) -> None:
    """Warn of what the survey finds and a recipe for a stack leaves unmended."""
    asked, kinds = recipe.corrections, kinds_of(findings)
    methods = recipe.layout.channel_methods or (recipe.method.name,) * len(kinds)
    is_aligned = asked.align or has_transforms
    if _moves(findings) and not is_aligned:
        warn(
            f"Edges may double, since {findings.drift}; align the frames, with --align or "
            "align=True."
        )
    erased = [
        index for index, kind in enumerate(kinds) if (kind, methods[index]) == (SECTIONS, FOCUS)
    ]
    if erased and kinds_too:
        warn(
            f"The planes look like optical sections{_within(erased, findings)}, in which focus can "
            "lose dim objects; use the preset fluorescence, or auto."
        )
    if _is_bracket(findings) and not asked.match_exposure:
        warn(
            f"The brightest frame is {findings.exposures:.1f} times the darkest, as in an exposure "
            "bracket; use the preset exposure-bracket, or set match_exposure."
        )
    if findings.order and findings.order.turns_back and SECTIONS not in kinds:
        note(
            "The focus seems to sweep there and back, so the depth is no height; z_range can "
            "keep one sweep."
        )
    for end in () if _is_bracket(findings) else findings.open_ends:
        warn(str(end))
    if SECTIONS in kinds or _is_bracket(findings):
        return
    # Saved transforms do not hold the order that their alignment found.
    if findings.misplaced and not (asked.align or asked.sort_frames):
        warn(
            f"By their focus, {_misplaced(findings)}, which spoils the depth; set sort_frames=true."
        )
    if (
        (flicker := _flicker(findings))
        and not asked.match_exposure
        and recipe.method.name != SECTIONS
    ):
        warn(
            f"The light jumps by {flicker:.0%} between frames, which can leave blotches; set "
            "match_exposure."
        )
