"""Finding methods by name. Each is imported when it is first used."""

from importlib import import_module
from typing import Any

from napari_fusion.core.errors import FusionError, unknown_name
from napari_fusion.core.progress import warn
from napari_fusion.methods import registry
from napari_fusion.methods.base import Method

METHOD_NAMES = tuple(registry.BUILT_IN)


def method_names() -> tuple[str, ...]:
    """Return the built-in methods' names, then those of plug-ins and of the running program."""
    _load_plugins()
    return (*METHOD_NAMES, *registry.added)


def method_class(name: Any) -> type[Method]:
    """Return the class of a method, given its name, its score function or the class itself."""
    if (given := _class_of(name)) is not None:
        return given
    if name in METHOD_NAMES:
        module, attribute = registry.BUILT_IN[name].split(".")
        return getattr(import_module(f"{__name__}.{module}"), attribute)
    # The name may come from a recipe, so it has no say in what is imported.
    if name not in method_names():
        raise unknown_name("method", name, method_names())
    return registry.added[name]


def make_method(name: str, /, **parameters: Any) -> Method:
    """Return a method object: the named method with these parameters, checked."""
    return method_class(name)().updated(parameters)


def _class_of(given: Any) -> type[Method] | None:
    found = given if isinstance(given, type) else getattr(given, "method", None)
    return found if isinstance(found, type) and issubclass(found, Method) else None


_sought_plugins = False


def _load_plugins() -> None:
    global _sought_plugins
    if _sought_plugins:
        return
    _sought_plugins = True  # At once, since a plug-in may ask for a method while it is imported.
    from importlib.metadata import entry_points

    problems = []
    for entry in entry_points(group="napari_fusion.methods"):
        before = dict(registry.added)
        try:
            _load_plugin(entry, before)
        except (Exception, SystemExit) as error:
            registry.added.clear()
            cause = f"{type(error).__name__}: {error}"
            problems.append(f"Skipped the plug-in {entry.name} ({entry.value}): {cause}")
        registry.added.update(before)
    for problem in problems:
        warn(problem)


def _load_plugin(entry: Any, before: dict[str, Any]) -> None:
    method = _class_of(entry.load())
    if method is None:
        raise FusionError("it is neither a Method class nor made by method_from_score.")
    Method.register(method)
    if (holder := before.get(method.name, method)) is not method:
        raise FusionError(f"{holder.__module__} has a method {method.name!r} already.")
