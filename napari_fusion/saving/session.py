"""The course of a save: claim the outputs, fill them, finish them, and only then publish."""

from collections.abc import Mapping, Sequence

from napari_fusion.core.image import Image
from napari_fusion.core.pixels import Pixels
from napari_fusion.core.progress import Cancelled, checkpoint, note
from napari_fusion.engine.products import runner_behind
from napari_fusion.engine.resources import Resources
from napari_fusion.engine.runner import Runner
from napari_fusion.engine.tile_loop import Delivery, deliver
from napari_fusion.io.locations import changed, has_suffix
from napari_fusion.saving.outputs import Output, Sink, writer_for
from napari_fusion.saving.resuming import Inputs
from napari_fusion.saving.targets import check_output, check_target, writing
from napari_fusion.saving.well_files import files_for
from napari_fusion.saving.workspace import OutputWorkspace
from napari_fusion.saving.writers import DRAFT_SHARE


def save(
    images: Mapping[str, Image], overwrite: bool, resume: bool, resources: Resources | None
) -> None:
    inputs = Inputs(images.values())
    for file in (file for where, image in images.items() for file in files_for(image, where)):
        check_output(file, inputs.stamps, overwrite, resume)
    runner = _runner_of([image.pixels for image in images.values()], resources)
    writers = {where: writer_for(image, where, runner.memory) for where, image in images.items()}
    is_resumable = resume or any(has_suffix(location, ".zarr") for location in images)
    outputs: list[Output] = []
    keep = resume  # A refusal to resume must not cost the earlier work.
    try:
        for location, writer in writers.items():
            outputs.append(Output(writer, OutputWorkspace(location)))
            # A killed run may have had it aside.
            check_target(outputs[-1].files[0], overwrite=overwrite)
            if resume:
                outputs[-1].take_over(inputs.state_of(writer.image))
        try:
            _fill(outputs, inputs, runner, is_resumable)
        except BaseException as error:
            keep = is_resumable and (resume or not isinstance(error, Cancelled))
            keep = keep and any(output.has_finished_blocks() for output in outputs)
            if keep:
                note(f"The finished tiles are kept in {outputs[0].workspace.home} for --resume.")
            raise
        keep = False
        _publish(outputs, inputs, overwrite)
    finally:
        for output in outputs:
            output.workspace.close(keep=keep)


def fits_in_memory(images: Mapping[str, Image], budget: int) -> bool:
    """Say whether the tiles can wait in memory. Those of a store go to disk, to be resumable."""
    size = sum(image.pixels.nbytes for image in images.values())
    return size <= budget * DRAFT_SHARE and not any(has_suffix(path, ".zarr") for path in images)


def _publish(outputs: Sequence[Output], inputs: Inputs, overwrite: bool) -> None:
    # A Zarr chunk that vanished during the run has been read as a blank one.
    if path := inputs.changed():
        raise changed(path)
    checkpoint()
    for output in outputs:
        for file in output.files:
            output.workspace.publish(overwrite, file)


def _runner_of(arrays: Sequence[Pixels], resources: Resources | None) -> Runner:
    """A fused image is written with the resources of its fusion, unless others are given."""
    own = filter(None, map(runner_behind, arrays if resources is None else ()))
    return next(own, None) or Runner(resources)


def _missing(output: Output, sink: Sink, runner: Runner) -> Delivery:
    image, finished = output.writer.image, None
    if output.is_resumed:
        finished = output.sound_blocks(sink, runner)
        name, count = output.writer.name, finished.sum()
        note(f"Resuming {name}: {count} of {len(finished)} tiles are finished.")
    return Delivery(image.pixels, image.axes, output.boxes, sink.store, finished)


def _fill(outputs: Sequence[Output], inputs: Inputs, runner: Runner, is_resumable: bool) -> None:
    images = [output.writer.image for output in outputs]
    fits = fits_in_memory({o.location: o.writer.image for o in outputs}, runner.memory)
    in_memory = fits and not (runner.remote or is_resumable)
    # Tiles in memory cannot be resumed, so there is no need to note what they were made from.
    states = [{} if in_memory else inputs.state_of(image) for image in images]
    sinks = [output.begin(state, in_memory) for output, state in zip(outputs, states, strict=True)]
    for image in images:
        image.pixels.prepare()
    missing = [_missing(*pair, runner) for pair in zip(outputs, sinks, strict=True)]
    deliver(missing, runner, "Writing tiles")
    for output in outputs:
        output.workspace.check_owner()
        with writing(output.location):
            output.writer.finish(runner)
