"""Every use of what napari and vispy keep private, and what else works round their ways.

Each does nothing once the library has changed, and tests/viewer/test_workarounds.py then fails.
"""

import dataclasses
import gc
import weakref
from collections.abc import Callable, Container
from contextlib import suppress
from functools import partial, wraps
from typing import Any

from napari.layers import Layer
from napari.viewer import Viewer

_has_spared = False


def unproxied(viewer: Viewer) -> Viewer:
    """napari hands plugins a proxy, whose layers are not identical to the viewer's own."""
    return getattr(viewer, "__wrapped__", viewer)


def draw_from(kind: type, stand_in: Callable[[Any, Layer], Any]) -> None:
    """Have napari draw each level of type `kind` from `stand_in(level, layer)`.

    napari does not tell an array why it is read, and it slices a layer before any event hands
    the layer out. So the level is exchanged in the request from which napari slices, and nowhere
    else: `layer.data` stays true. Without this, the window waits for the true pixels.
    """
    try:
        from napari.layers._scalar_field.scalar_field import ScalarFieldSlicingState

        make_request = ScalarFieldSlicingState._make_slice_request_internal
    except (ImportError, AttributeError):
        return

    @wraps(make_request)
    def make_with_stand_ins(state: Any, *arguments: Any, **keywords: Any) -> Any:
        with suppress(AttributeError):
            if state.layer.multiscale and isinstance(state.layer.data[-1], kind):
                # Or napari would read all of a 2-D layer's coarsest level here, to keep it.
                state.layer._level_materializer = None
        request = make_request(state, *arguments, **keywords)
        with suppress(AttributeError, TypeError, ValueError):
            levels = {name: x for name, x in vars(request).items() if isinstance(x, kind)}
            stand_ins = {name: stand_in(level, state.layer) for name, level in levels.items()}
            return dataclasses.replace(request, **stand_ins) if levels else request
        return request

    ScalarFieldSlicingState._make_slice_request_internal = make_with_stand_ins


def guard_removals(viewer: Viewer) -> None:
    """Have the canvas's own OpenGL context current when napari cleans up after a layer.

    napari 0.9 frees a removed layer's shaders and buffers in whichever context is current,
    usually the one in which Qt composes the window. Mesa then crashes at some later draw. We
    remove many layers, and no event comes between the last repaint and the clean-up.
    """
    with suppress(AttributeError):
        canvas = _canvas(viewer)._scene_canvas
        context, native = canvas.context, canvas.native

        def finish() -> None:
            native.makeCurrent()
            type(context).finish(context)

        context.finish = finish


def spare_old_objects(viewer: Viewer) -> None:
    """Once in a process, have the garbage collector pass over all that exists so far.

    napari collects all garbage whenever a layer goes, and the window stands still while the
    collector walks through every module. Objects that are passed over are still freed, unless they
    refer to each other in a circle. Layers do, so this ends when one of today's layers goes, or the
    window.
    """
    global _has_spared
    with suppress(AttributeError):
        window, old = viewer.window._qt_window, weakref.WeakSet(viewer.layers)
        if not _has_spared:
            _has_spared = True
            viewer.layers.events.removing.connect(partial(_end_sparing, old))
            window.destroyed.connect(lambda: gc.unfreeze())
            gc.freeze()


def _end_sparing(old: Container[Layer], removing: Any) -> None:
    if removing.source[removing.index] in old:
        gc.unfreeze()


def unbox_brush(viewer: Viewer) -> None:
    """napari 0.9 leaves the box behind its brush on the canvas: a black square on the result."""
    with suppress(AttributeError):
        viewer.canvas.overlays._brush_circle.box = False


def line_over_layers(viewer: Viewer, colour: Any) -> Any:
    """Return a vispy line in the world, or `None`. A Shapes layer would join the user's list."""
    from vispy.scene.visuals import Line

    try:
        line = Line(color=colour, width=2, connect="segments", parent=_canvas(viewer).view.scene)
    except AttributeError:
        return None
    line.order, line.visible = 10**5, False
    line.set_gl_state("translucent", depth_test=False)
    return line


def _canvas(viewer: Viewer) -> Any:
    return viewer.window._qt_viewer.canvas
