"""One request for many stacks or patients: fusing each, now or when it is complete."""

import gc
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from os.path import realpath

from natsort import natsort_key

from napari_fusion import io, saving
from napari_fusion.api.batch_finding import StackFinder, Stamp, named, stamps_of
from napari_fusion.api.batch_summary import (
    FAILED,
    FUSED,
    LEFT_OUT,
    SKIPPED,
    SUMMARY,
    BatchResult,
    encode_summary,
    read_summary,
)
from napari_fusion.api.cohorts.cohort import Cohort, movements_of
from napari_fusion.api.cohorts.fit_pictures import fit_picture
from napari_fusion.api.cohorts.privacy import Redaction
from napari_fusion.api.figures import check_width
from napari_fusion.api.fusion import Fusion
from napari_fusion.api.plan import Plan, as_one_batch, default_recipe
from napari_fusion.api.products import FIGURES, IMAGES, Outputs
from napari_fusion.api.registered import RegisteredFolder
from napari_fusion.api.request import Request
from napari_fusion.core.errors import FusionError, explain, unknown_name
from napari_fusion.core.progress import (
    Cancelled,
    Message,
    Watcher,
    checkpoint,
    current_watcher,
    held_messages,
    note,
    report,
    warn,
    watching,
)
from napari_fusion.io.locations import (
    exists,
    filesystem,
    has_suffix,
    is_folder,
    join,
    locate,
    name_of,
    reason,
)
from napari_fusion.prepare.retouch import is_painted_on
from napari_fusion.saving.well_files import is_well_file

# Maps hold floats, which these formats cannot.
_PICTURES = (".png", ".jpg", ".jpeg")
_EXTRAS = {"figure": "_figure.png", "report": "_report.html", "registered": "_registered"}
_CHECK = {"check": "_check.png"}
_STAGE = "Stacks"
_MOST_UNCOLLECTED = 2**22  # Bytes of stacks. Collecting takes longer than fusing so few.
_LONGEST_PAUSE = 1.0  # In seconds, between two looks at the folders.

OnResult = Callable[[BatchResult], None]


class Batch:
    """The stacks within a request's inputs, by the names that their results get in `folder`.

    `outputs` has the request and the options of writing, but no paths. Progress, messages and
    cancelling go through the current watcher; each message begins with its stack's name.
    A patient counts as a stack. With no `suffix`, patients become NIfTI and stacks OME-TIFF.
    """

    def __init__(
        self, outputs: Outputs, folder: str, suffix: str | None, maps: Sequence[str]
    ) -> None:
        self._outputs, self.folder, request = outputs, locate(folder), outputs.request
        # A mistake in the options would fail every stack alike, so it is refused at once.
        self._endings = _endings(suffix or "ome.tif", maps)
        self._patient_endings = _endings(suffix or "nii.gz", maps) | _CHECK
        check_width(outputs.figure_width)
        shows = "figure" in maps or self._endings["image"] in _PICTURES
        if (outputs.figure_width or outputs.figure_heights) and not shows:
            raise FusionError("--figure-width and --figure-heights need --also figure; add it.")
        recipe = request.applied_to(request.recipe or default_recipe([]))
        self._finder = StackFinder(self.folder, request.pattern, recipe.method.works_alone)
        if outputs.z_step is not None and not ("heights" in maps or outputs.figure_heights):
            raise FusionError("A --z-step without a unit needs --also heights; add that or a unit.")
        self._cohort = Cohort(request, recipe, self.folder)
        self._shared: Request | None = None  # The request, with what holds for all stacks.
        self._first_stacks: list[Request] = []  # Which decide that. Watching brings more later.
        self._rows = {row.input: row for row in self._earlier_rows() if row.status != LEFT_OUT}
        self._is_watching = False
        self._uncollected = 0
        self.stacks: dict[str, str] = {}
        self.left_out: dict[str, str] = {}  # What else is there, with the reason.
        self._look()
        _make_folder(self.folder)

    def run(self, on_result: OnResult | None = None) -> list[BatchResult]:
        """Write what is missing of every stack's results. A failure stops no other stack."""
        if not self.stacks:
            left = "".join(f" ({name_of(p)}: {why})" for p, why in list(self.left_out.items())[:1])
            raise FusionError(f"No stack was found{left}; give stacks, or the folder with them.")
        results = []
        for done, name in enumerate(self.stacks):
            report(_STAGE, done, len(self.stacks))
            results.append(self._attempt(name, self._stamps(name)))
            if on_result:
                on_result(results[-1])
        report(_STAGE, len(results), len(results))
        return results

    def watch(self, on_result: OnResult | None = None, settle: float = 5.0) -> None:
        """Fuse each stack once its files have not changed for `settle` seconds, until cancelled.

        A stack that changes afterwards is fused again, and its results are replaced.
        """
        if not 0 < settle < float("inf"):
            raise FusionError(f"--settle must be a number of seconds above 0, not {settle}.")
        self._is_watching = True
        seen: dict[str, tuple[list[Stamp], float]] = {}
        tried: dict[str, list[Stamp]] = {}
        while True:
            for name in self.stacks:
                stamps = self._stamps(name)
                if name not in seen or seen[name][0] != stamps:
                    # By our own clock: that of a file server may differ.
                    seen[name] = stamps, time.monotonic()
                elif tried.get(name) != stamps and time.monotonic() - seen[name][1] >= settle:
                    result = self._attempt(name, stamps, has_changed=name in tried)
                    tried[name] = stamps
                    if on_result:
                        on_result(result)
            current_watcher().cancelled.wait(min(settle / 2, _LONGEST_PAUSE))
            checkpoint()
            self._look()

    def _earlier_rows(self) -> list[BatchResult]:
        try:
            return read_summary(join(self.folder, SUMMARY))
        except FusionError:
            if self._outputs.overwrite:
                return []
            raise

    def _look(self) -> None:
        written = {join(self.folder, name) for row in self._rows.values() for name in row.outputs}
        inputs = [locate(path) for path in self._outputs.request.inputs]
        found = self._finder.find(self._cohort.look(inputs, written))
        found.left_out |= self._cohort.left_out
        # The name of a stack that has been moved or renamed is free for it again.
        earlier = {row.name: path for path, row in self._rows.items() if exists(path)}
        self._inputs = {path: own for path, own in found.stacks.items() if path not in written}
        patients = self._cohort.patients
        earlier |= (listed := [(own.name, key) for key, own in patients.items() if own.name])
        if len(dict(listed)) < len(listed):
            raise FusionError("Two manifests name one patient; run a batch for each.")
        self.stacks = named([*self._inputs, *patients], earlier)
        ours = written | {join(self.folder, SUMMARY)}
        self.left_out = {path: why for path, why in found.left_out.items() if path not in ours}
        paths = [path for name in self.stacks for path in self._paths(name).values()]
        _check_apart(paths, [path for own in self._inputs.values() for path in own])

    def _paths(self, name: str) -> dict[str, str]:
        is_patient = self.stacks[name] in self._cohort.patients
        endings = self._patient_endings if is_patient else self._endings
        return {kind: join(self.folder, name + end) for kind, end in endings.items()}

    def _stamps(self, name: str) -> list[Stamp]:
        stack = self.stacks[name]
        inputs = self._inputs[stack] if stack in self._inputs else self._cohort.files_of(stack)
        return stamps_of(inputs, set(self._paths(name).values()))

    def _has(self, path: str, result: BatchResult) -> bool:
        """Say whether an output is there. A plate may have been written as a file for each well."""
        is_image = has_suffix(path, io.WRITE_SUFFIXES)
        wells = (own for own in result.outputs if is_image and is_well_file(own, path))
        return _is_written(path) or any(_is_written(join(self.folder, own)) for own in wells)

    def _attempt(self, name: str, stamps: list[Stamp], has_changed: bool = False) -> BatchResult:
        """Fuse one stack if it needs it, and put the outcome in the summary."""
        stack, paths = self.stacks[name], self._paths(name)
        earlier = next((row for row in self._rows.values() if row.name == name), None)
        size = f"{sum(stamp[1] for stamp in stamps)} bytes in {len(stamps)} file(s)"
        result = earlier or BatchResult(name=name, status=SKIPPED, input=stack)
        is_stale = bool(result.size) and (result.size != size or has_changed)
        replaces = self._outputs.overwrite or (
            self._is_watching and is_stale and result.input == stack
        )
        wanted = {kind: p for kind, p in paths.items() if replaces or not self._has(p, result)}
        written: list[str] = []
        with watching(said := _StackMessages(current_watcher(), name)):
            try:
                if is_stale and not replaces:
                    raise FusionError(
                        f"Its results were made of {result.size}, but it now has {size}; add "
                        "--overwrite to fuse it again."
                    )
                if wanted:
                    fusion, written = self._fuse(name, wanted, replaces, said)
                    method, choices = fusion.recipe.method.name, tuple(fusion.recipe.choices)
                    result = replace(result, method=method, choices=choices, size=size)
                    result = replace(result, movements=movements_of(fusion))
                    notes = tuple(line for line in said.all_of(note) if line not in choices)
                    result = replace(result, notes=notes, warnings=said.all_of(warn))
                result = replace(result, status=FUSED if wanted else SKIPPED, failure="")
            except Cancelled:
                raise
            except Exception as failure:  # Whatever it is, the other stacks go on.
                result = replace(result, status=FAILED, failure=said.hide(explain(failure)))
                result = replace(result, warnings=said.all_of(warn))
        outputs = {*result.outputs, *map(name_of, [*paths.values(), *written])}
        outputs = {own for own in outputs if _is_written(join(self.folder, own))}
        result = replace(result, input=stack, outputs=tuple(sorted(outputs)))
        self._rows = {path: row for path, row in self._rows.items() if row is not earlier}
        self._rows[stack] = result
        self._write_summary()
        return result

    def _fuse(
        self, name: str, paths: dict[str, str], replaces: bool, said: "_StackMessages"
    ) -> tuple[Fusion, list[str]]:
        """Write some of a stack's results, and return its fusion and the files of its products."""
        request = self._request_for(self.stacks[name], said.hide)
        products = {kind: p for kind, p in paths.items() if kind not in ("check", "registered")}
        outputs = replace(self._outputs, request=request, overwrite=replaces, log=said.log)
        if self._uncollected > _MOST_UNCOLLECTED:
            gc.collect()  # This stack needs the earlier ones' memory and scratch space.
            self._uncollected = 0
        _only(outputs, products).check()
        plan = Plan(request)
        self._uncollected += sum(image.pixels.nbytes for image in plan.outline.sources.inputs)
        self._cohort.check_flattening(plan.outline.sources)
        folder = paths.get("registered")
        registered = folder and RegisteredFolder(plan.outline, folder, (), replaces)
        fusion = plan.run()
        if "check" in paths:  # First, since it tells most when the rest goes wrong.
            saving.write_bytes(fit_picture(fusion), paths["check"], overwrite=replaces)
        if has_suffix(products.get("image", ""), _PICTURES) and _needs_figure(fusion):
            note("Its values do not fit that format, so its figure is written in their place.")
            if any(fusion.image.sizes.get(axis, 1) > 1 for axis in "PT"):
                warn("Only its first position and time are saved; use --format ome.tif for all.")
            products["picture"] = products.pop("image")
        written = _only(outputs, products).write(fusion)
        if registered:
            registered.write(fusion)
        return fusion, written

    def _request_for(self, stack: str, hide: Redaction) -> Request:
        request = self._outputs.request
        if stack in self._cohort.patients:
            return self._cohort.request_for(stack, request, hide)
        self._cohort.guard(self._inputs[stack], hide)
        if not self._first_stacks:
            self._first_stacks = [replace(request, inputs=own) for own in self._inputs.values()]
        if self._shared is None and len(self._inputs) > 1:
            self._shared = as_one_batch(request, self._first_stacks)
        return _with_own_retouch(
            replace(self._shared or request, inputs=self._inputs[stack]),
            is_alone=len(self.stacks) == 1 and not self._is_watching,
        )

    def _write_summary(self) -> None:
        rows = sorted(self._rows.values(), key=lambda row: natsort_key(row.name))
        rows += [
            BatchResult(name="", status=LEFT_OUT, input=path, notes=(why,))
            for path, why in self.left_out.items()
        ]
        try:
            saving.write_bytes(encode_summary(rows), join(self.folder, SUMMARY), overwrite=True)
        except (FusionError, OSError) as error:  # A spreadsheet on Windows locks it.
            warn(f"{SUMMARY} is not up to date ({reason(error)}); close it if it is open.")


class _StackMessages(Watcher):
    """Keeps one stack's messages, and passes them on under its name."""

    def __init__(self, outer: Watcher, name: str) -> None:
        self.outer, self.name, self.cancelled = outer, name, outer.cancelled
        self.hide = Redaction()
        self.log: list[Message] = []

    def all_of(self, say: Callable[[str], None]) -> tuple[str, ...]:
        return tuple(text for kind, text in self.log if kind is say)

    def on_progress(self, label: str, done: int, total: int) -> None:
        self.outer.on_progress(label, done, total)

    def on_note(self, message: str) -> None:
        self._keep(note, self.hide(message), self.outer.on_note)

    def on_warning(self, message: str) -> None:
        self._keep(warn, self.hide(message), self.outer.on_warning)

    def _keep(self, say: Callable[[str], None], text: str, show: Callable[[str], None]) -> None:
        if (say, text) not in self.log:
            self.log.append((say, text))
            show(f"{self.name}: {text}")


def _with_own_retouch(request: Request, is_alone: bool) -> Request:
    """Leave out strokes that are not known to have been painted on this stack."""
    retouch, recipe = request.guides.retouch, request.recipe
    if retouch is None:
        return request
    with held_messages():
        is_own = is_painted_on(retouch, request.read())
    if is_own or is_alone:  # Alone, it is checked as in any single run.
        return request
    note("The retouch is left out: it is not known to have been painted on this stack.")
    recipe = recipe and replace(recipe, guides=tuple(g for g in recipe.guides if g != "retouch"))
    return replace(request, recipe=recipe, guides=replace(request.guides, retouch=None))


def _only(outputs: Outputs, paths: dict[str, str]) -> Outputs:
    """Return the outputs with these paths, and without the options of those that are not there."""
    if not paths.keys() & FIGURES:
        outputs = replace(outputs, figure_width=None, figure_heights=False)
    needs_step = outputs.figure_heights or "heights" in paths
    return replace(outputs, paths=paths, z_step=outputs.z_step if needs_step else None)


def _needs_figure(fusion: Fusion) -> bool:
    image = fusion.image
    return "Z" not in image.axes and (image.sizes.get("C", 1) > 1 or image.dtype.kind == "f")


def _is_written(path: str) -> bool:
    if not exists(path):
        return False
    system, inner = filesystem(path)
    return is_folder(path) or bool(system.size(inner))


def _check_apart(outputs: Sequence[str], inputs: Sequence[str]) -> None:
    """An input with a result's name would be replaced, or be taken for a finished result."""
    taken, uses = set(map(realpath, inputs)), Counter(path.casefold() for path in outputs)
    for path in outputs:
        if realpath(path) in taken:
            raise FusionError(f"{path} is an input; choose another folder for the results.")
        if uses[path.casefold()] > 1:
            raise FusionError(f"Two stacks would both be written to {path}; rename one of them.")


def _endings(suffix: str, maps: Sequence[str]) -> dict[str, str]:
    """Return what follows a stack's name in the name of each of its outputs."""
    suffix = "." + suffix.lower().lstrip(".")
    if suffix not in io.WRITE_SUFFIXES:
        raise unknown_name("format", suffix[1:], [known[1:] for known in io.WRITE_SUFFIXES])
    for name in maps:
        if name not in (known := [*IMAGES[1:], *_EXTRAS]):
            raise unknown_name("output", name, known)
    of_maps = ".tif" if suffix in _PICTURES else suffix
    return {"image": suffix} | {name: _EXTRAS.get(name, f"_{name}{of_maps}") for name in maps}


def _make_folder(folder: str) -> None:
    system, path = filesystem(folder)
    try:
        system.makedirs(path, exist_ok=True)
    except OSError as error:
        raise FusionError(
            f"The folder {folder} cannot be made ({reason(error)}); choose another."
        ) from error
