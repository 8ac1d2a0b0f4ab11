"""Reading from a real web server, on loopback."""

import re
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from io import BytesIO
from pathlib import Path

import numpy as np
import pytest
import zarr

import napari_fusion as nf
from tests.io.files import assert_reads, noise, refused, save_frame
from tests.saving.scenes import ONE_THREAD, VALUES, raising, tiled

STACK = noise((3, 40, 50))


class Handler(SimpleHTTPRequestHandler):
    """Serves byte ranges, except of files named plain.*, and fails on chunks of broken.zarr."""

    def send_head(self):
        path = Path(self.translate_path(self.path))
        wanted = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        if "broken.zarr/c/" in self.path:
            return self.send_error(503)
        if not wanted or not path.is_file() or path.stem == "plain":
            return super().send_head()
        data, (first, last) = path.read_bytes(), wanted.groups()
        part = data[int(first) : int(last or len(data)) + 1] if first else data[-int(last) :]
        self.send_response(206)
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        return BytesIO(part)

    def log_message(self, *_):
        pass


@pytest.fixture
def site(tmp_path):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        server.handle_error = lambda *_: None  # Clients hang up once they have seen the status.
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_files_and_stores(site, tmp_path):
    for name in ("a.ome.tif", "a.ome.zarr"):
        nf.write(nf.Image(STACK, "ZYX"), tmp_path / name)
    zarr.create_array(tmp_path / "b.zarr", data=STACK, chunks=(1, 8, 8), shards=(1, 32, 32))
    for name in ("a.ome.tif", "a.ome.tif?signature=a/b", "a.ome.zarr", "b.zarr/"):
        assert_reads(nf.read(f"{site}/{name}"), STACK, "ZYX")


def test_a_listed_folder_of_frames(site, tmp_path):
    (folder := tmp_path / "my frames").mkdir()
    for number, frame in enumerate(STACK, 9):
        save_frame(folder / f"#1 z{number}.png", frame)
    for name in ("my frames", "my%20frames/", "my%20frames/*z{z}.png"):
        assert_reads(nf.read(f"{site}/{name}"), STACK, "ZYX")


def test_a_servers_faults_are_not_taken_for_damage(site, tmp_path):
    zarr.create_array(tmp_path / "broken.zarr", data=STACK)
    with refused("cannot be read .HTTP status 503"):
        np.asarray(nf.read(f"{site}/broken.zarr"))
    save_frame(tmp_path / "plain.png", VALUES)
    with refused("does not send parts of files"):
        nf.read(f"{site}/plain.png")
    assert_reads(nf.read(f"simplecache::{site}/plain.png"), VALUES)


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.tif", "not found"), ("a.nii", "from a disk"), ("a.zarr?key=1", "cannot have a query")],
)
def test_what_cannot_be_read_is_explained(site, name, message):
    with refused(message):
        nf.read(f"{site}/{name}")


def test_a_web_server_is_not_written_to(site):
    with refused("can only be read"):
        nf.write(STACK, f"{site}/a.zarr")


def test_resume_notices_a_changed_input(site, tmp_path):
    save_frame(tmp_path / "in.tif", VALUES)
    image = tiled(source := f"{site}/in.tif", after=4, fault=raising(KeyboardInterrupt))
    with pytest.raises(KeyboardInterrupt):
        nf.write(image, output := tmp_path / "out.zarr", resources=ONE_THREAD)
    save_frame(tmp_path / "in.tif", VALUES[::-1])
    with refused("its inputs have changed"):
        nf.write(tiled(source), output, resume=True)
