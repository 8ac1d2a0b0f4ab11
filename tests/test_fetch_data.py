import hashlib
import io
import re
import tarfile
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests import fetch_data
from tests.conftest import DataSets


def entry(files, **more):
    digests = {name: hashlib.sha256(content).hexdigest()[:16] for name, content in files.items()}
    source = {} if "pypi" in more else {"github": ["lab/scans@abc"]}
    return source | {"path": "data/", "licence": "MIT", "files": digests} | more


@pytest.fixture
def data(tmp_path, monkeypatch):
    monkeypatch.setenv("FUSION_TEST_DATA", str(tmp_path / "data"))
    return tmp_path / "data"


@pytest.fixture
def fetch(tmp_path, data, monkeypatch):
    """Run the script against a server of our own, which notes what it is asked for."""
    served = tmp_path / "served"
    fetch_data.put(b"one", served / "lab/scans/raw/abc/data/a #1.tif")
    with tarfile.open(fileobj=(archive := io.BytesIO()), mode="w:gz") as members:
        for name, content in {"s/data/a #1.tif": b"one", "s/data/b.tif": b"two"}.items():
            (member := tarfile.TarInfo(name)).size = len(content)
            members.addfile(member, io.BytesIO(content))
    for path in ("lab/scans/archive/abc.tar.gz", "packages/source/s/scans/scans-1.0.tar.gz"):
        fetch_data.put(archive.getvalue(), served / path)

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            run.asked.append(self.path)

    def run(sets, *words):
        hosts = dict.fromkeys(fetch_data.HOSTS, f"http://127.0.0.1:{server.server_port}")
        return fetch_data.main(list(words), sets, hosts)

    run.asked = []
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=served)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield run
        server.shutdown()


def contents(folder):
    files = filter(lambda path: path.is_file(), folder.rglob("*"))
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_files_that_kept_their_names_need_no_archive_and_come_once(fetch, data):
    sets = {"focus/a": entry({"a #1.tif": b"one"}), "other/b": entry({"b.tif": b"two"})}
    assert fetch(sets, "focus") == fetch(sets, "focus/a") == 0
    assert contents(data) == {"focus/a/a #1.tif": b"one"}
    assert len(fetch.asked) == 1


@pytest.mark.parametrize("source", [{}, {"pypi": "scans 1.0"}])
def test_renamed_files_are_found_by_their_content_and_damage_is_mended(fetch, data, source):
    files = {"z01.tif": b"two", "deep/z02.tif": b"one", "z03.tif": b"two"}
    assert fetch(sets := {"focus/a": entry(files, **source)}) == 0
    (data / "focus/a/z01.tif").write_bytes(b"damaged")
    assert fetch(sets) == 0
    assert contents(data / "focus/a") == files


def test_a_set_that_cannot_be_had_is_named_and_leaves_nothing(fetch, data, capsys):
    sets = {
        "focus/altered": entry({"a #1.tif": b"other", "b.tif": b"two"}),
        "focus/gone": entry({"b.tif": b"two"}, github=["lab/gone@abc"]),
        "focus/converted": entry({}, changed="It was cropped."),
        "focus/sound": entry({"b.tif": b"two"}),
    }
    assert fetch(sets) == 1
    printed, errors = capsys.readouterr()
    assert "focus/converted: cannot be downloaded. It was cropped." in printed
    assert "focus/altered: failed: its source lacks 1" in errors
    assert "focus/gone: failed: 404" in errors
    assert contents(data) == {"focus/sound/b.tif": b"two"}
    assert (DataSets(data) / "focus" / "sound" / "b.tif").read_bytes() == b"two"
    with pytest.raises(pytest.skip.Exception, match="no focus/gone"):
        DataSets(data) / "focus" / "gone"


def test_every_set_states_its_source_and_licence(fetch, capsys):
    assert fetch(fetch_data.SETS, "--list") == 0
    listing = capsys.readouterr().out
    for name, own in fetch_data.SETS.items():
        assert name in listing
        assert own["licence"] in listing
        assert ("files" in own) != ("changed" in own)
        assert "pypi" in own or re.fullmatch(r"[\w.-]+/[\w.-]+@[0-9a-f]{40}", own["github"][0])


def test_the_checksums_are_those_of_the_data(real_data):
    for name in ("formats/nd2", "formats/ome-zarr", "plates/imagexpress"):
        assert not fetch_data.lacking(fetch_data.SETS[name], real_data / name)
