"""Programs written against the released interface keep working. Additions to it pass."""

import inspect
import pkgutil
from importlib.resources import files
from operator import attrgetter
from pathlib import Path

import pytest
import typer
import yaml

import napari_fusion as nf
import napari_fusion.viewer
from napari_fusion import samples
from napari_fusion.api.presets import find_preset
from napari_fusion.cli.app import app
from napari_fusion.core.settings import describe

FILES = sorted((Path(__file__).parent / "fixtures").glob("interface*.yaml"))
RELEASES = [yaml.safe_load(path.read_text("utf-8")) for path in FILES]


def pinned(part):
    """Return the pairs of a name and its words, of every release."""
    return [pair for release in RELEASES for pair in release[part].items()]


def listed(part):
    return " ".join(release[part] for release in RELEASES)


def each(*parts):
    pairs = [pair for part in parts for pair in pinned(part)]
    return pytest.mark.parametrize(("name", "words"), pairs, ids=[name for name, _ in pairs])


def missing(words, present):
    return [word for word in words.split() if word not in present]


def breaks(released, function):
    """Return the parameters that a call written for the signature `released` would trip over."""
    before = inspect.signature(eval(f"lambda {released}: None")).parameters
    now = inspect.signature(function).parameters
    places = {name: place for place, name in enumerate(now)}

    def is_kept(place, old):
        if old.kind in (old.VAR_POSITIONAL, old.VAR_KEYWORD):
            return any(new.kind == old.kind for new in now.values())
        new = now.get(old.name)
        if new is None or new.kind not in (old.kind, old.POSITIONAL_OR_KEYWORD):
            return False
        if old.kind != old.KEYWORD_ONLY and places[old.name] != place:
            return False
        if old.default is ...:  # An object, which the file does not spell out.
            return new.default is not new.empty
        return old.default is old.empty or old.default == new.default

    def is_demanded(new):
        return new.default is new.empty and new.kind not in (new.VAR_POSITIONAL, new.VAR_KEYWORD)

    lost = [old.name for place, old in enumerate(before.values()) if not is_kept(place, old)]
    return lost + [name for name, new in now.items() if name not in before and is_demanded(new)]


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        (lambda a, b=1, *, c=2, **more: None, []),
        (lambda a, b=1, d=0, *, e=0, c=2, **more: None, []),
        (lambda a, d=0, b=1, *, c=2, **more: None, ["b"]),
        (lambda a, *, b=1, c=2, **more: None, ["b"]),
        (lambda a, b, *, c=3, **more: None, ["b", "c"]),
        (lambda z, b=1, *, c=2, **more: None, ["a", "z"]),
        (lambda a, b=1, *, c=2: None, ["more"]),
    ],
)
def test_the_check_of_signatures_tells_additions_from_breaks(function, broken):
    assert breaks("a, b=1, *, c=2, **more", function) == broken


def test_names():
    assert not missing(listed("names"), [name for name in nf.__all__ if hasattr(nf, name)])
    assert issubclass(nf.FusionWarning, UserWarning)
    assert issubclass(nf.FusionError, Exception)
    assert nf.__version__


@each("signatures")
def test_signatures(name, words):
    assert not breaks(words, attrgetter(name)(napari_fusion))


def test_members():
    stack = samples.focus_stack((32, 48), 3)
    fusion, comparison = nf.fuse(stack, "focus"), nf.compare(stack, ["mean"])
    assert isinstance(fusion, nf.Fusion)
    heights = nf.HeightMap(fusion)
    left, right = ([(0, x), (0, x + 22), (31, x + 22), (31, x)] for x in (0, 25))
    objects = {
        "HeightMap.level()": heights.level(left),
        "HeightMap.profile()": heights.profile(left),
        "HeightMap.step()": heights.step(left, right),
        "Method": nf.Method,
        "Image.metadata.acquisition": fusion.image.metadata.acquisition,
        "Fusion": fusion,
        "Fusion.sources": fusion.sources,
        "Fusion.estimate()": fusion.estimate(),
        "Fusion.surface()": fusion.surface(),
        "Image": fusion.image,
        "Image.metadata": fusion.image.metadata,
        "Recipe": fusion.recipe,
        "Guides": nf.Guides(),
        "Resources": nf.Resources(),
        "compare()": comparison,
        "compare()[label]": comparison["mean"],
    }
    for name, members in pinned("members"):
        assert not missing(members, dir(objects[name])), name


@each("flags")
def test_flags(name, words):
    root = typer.main.get_command(app)
    command = root if name == "napari-fusion" else root.commands[name]
    assert not missing(words, [flag for p in command.params for flag in p.opts + p.secondary_opts])


@each("methods", "groups")
def test_settings_and_their_choices(name, words):
    known = describe(type(nf.make_method(name)) if name.islower() else getattr(nf, name))
    for entry in words.split():
        setting, _, choices = entry.partition("=")
        assert setting in known
        assert not missing(choices.replace("|", " "), known[setting].choices), setting


@pytest.mark.parametrize("name", listed("presets").split())
def test_presets(name):
    assert find_preset(name).name == name


def test_samples():
    assert not missing(listed("samples"), samples.SAMPLES)


def test_napari_contributions():
    manifest = yaml.safe_load((files(nf) / "napari.yaml").read_text("utf-8"))
    offered = manifest["contributions"]
    prefix = f"{manifest['name']}."
    assert prefix == "napari-fusion."
    found = {
        "commands": [command["id"].removeprefix(prefix) for command in offered["commands"]],
        "widgets": [widget["display_name"] for widget in offered["widgets"]],
        "reads": [pattern for r in offered["readers"] for pattern in r["filename_patterns"]],
    } | {w["command"].removeprefix(prefix): w["filename_extensions"] for w in offered["writers"]}
    for kind, names in pinned("napari"):
        assert not missing(names, found[kind]), kind
    assert not missing(listed("samples"), [sample["key"] for sample in offered["sample_data"]])
    for command in offered["commands"]:
        assert callable(pkgutil.resolve_name(command["python_name"]))
