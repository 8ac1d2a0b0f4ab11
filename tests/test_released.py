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

RELEASED = yaml.safe_load((Path(__file__).parent / "fixtures/interface.yaml").read_text("utf-8"))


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
    assert not missing(RELEASED["names"], [name for name in nf.__all__ if hasattr(nf, name)])
    assert issubclass(nf.FusionWarning, UserWarning)
    assert issubclass(nf.FusionError, Exception)
    assert nf.__version__


@pytest.mark.parametrize("name", RELEASED["signatures"])
def test_signatures(name):
    assert not breaks(RELEASED["signatures"][name], attrgetter(name)(napari_fusion))


def test_members():
    stack = samples.focus_stack((32, 48), 3)
    fusion, comparison = nf.fuse(stack, "focus"), nf.compare(stack, ["mean"])
    assert isinstance(fusion, nf.Fusion)
    objects = {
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
    for name, members in RELEASED["members"].items():
        assert not missing(members, dir(objects[name])), name


@pytest.mark.parametrize("name", RELEASED["flags"])
def test_flags(name):
    root = typer.main.get_command(app)
    command = root if name == "napari-fusion" else root.commands[name]
    assert not missing(RELEASED["flags"][name], [flag for p in command.params for flag in p.opts])


@pytest.mark.parametrize("name", [*RELEASED["methods"], *RELEASED["groups"]])
def test_settings_and_their_choices(name):
    is_method = name in RELEASED["methods"]
    known = describe(type(nf.make_method(name)) if is_method else getattr(nf, name))
    for entry in RELEASED["methods" if is_method else "groups"][name].split():
        setting, _, choices = entry.partition("=")
        assert setting in known
        assert not missing(choices.replace("|", " "), known[setting].choices), setting


@pytest.mark.parametrize("name", RELEASED["presets"].split())
def test_presets(name):
    assert find_preset(name).name == name


def test_samples():
    assert not missing(RELEASED["samples"], samples.SAMPLES)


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
    for kind, names in RELEASED["napari"].items():
        assert not missing(names, found[kind]), kind
    assert not missing(RELEASED["samples"], [sample["key"] for sample in offered["sample_data"]])
    for command in offered["commands"]:
        assert callable(pkgutil.resolve_name(command["python_name"]))
