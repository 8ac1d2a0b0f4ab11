import hashlib
import io
import re
import tarfile
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import h5py
import mrc
import numpy as np
import pytest
import tifffile
from PIL import Image

import napari_fusion as nf
from tests import fetch_data
from tests.conftest import DataSets
from tests.conversions import CONVERSIONS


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

    run.asked, run.served = [], served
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
        "focus/no-picture": entry({}, conversion="png", converted={"a.png": ["a #1.tif", ""]}),
        "focus/sound": entry({"b.tif": b"two"}),
    }
    assert fetch(sets) == 1
    errors = capsys.readouterr().err
    assert "focus/no-picture: failed: cannot identify image" in errors
    assert "focus/altered: failed: its source lacks 1" in errors
    assert "focus/gone: failed: 404" in errors
    assert contents(data) == {"focus/sound/b.tif": b"two"}
    assert (DataSets(data) / "focus" / "sound" / "b.tif").read_bytes() == b"two"
    with pytest.raises(pytest.skip.Exception, match="no focus/gone"):
        DataSets(data) / "focus" / "gone"


def as_published(name, file, original):
    """Undo a conversion, to get a file like the one at the set's source."""
    if name == "focus/lytro-pairs":
        tifffile.imwrite(original, np.asarray(Image.open(file)))
    elif name == "mosaics/confocal-metal":
        tifffile.imwrite(original, np.dstack([tifffile.imread(file)] * 3))
    elif name == "focus/fluo-toxoplasma-2ch":
        header = {"d": (0.13262, 0.13262, 0.3), "ImgSequence": 0}
        mrc.save(tifffile.imread(file).swapaxes(0, 1).copy(), str(original), metadata=header)
    else:
        original.write_bytes(file.read_bytes())
        with h5py.File(original, "r+") as whole:
            for level in (0, 1):
                name = "DataSet/ResolutionLevel {}"
                whole.move(name.format(level), name.format(level + 2))
            whole["DataSetInfo/Image"].attrs["X"] = np.frombuffer(b"672", "S1")


@pytest.mark.parametrize("name", [n for n, own in fetch_data.SETS.items() if "converted" in own])
def test_originals_are_converted_and_checked(real_data, name, request, tmp_path, capsys):
    own = fetch_data.SETS[name]
    file, (source, digest) = min(own["converted"].items())
    wanted = real_data / name / file
    # Only now, since these fixtures name another folder for the data.
    fetch, data = map(request.getfixturevalue, ("fetch", "data"))
    as_published(name, wanted, original := tmp_path / source)
    if "pypi" in own:
        with tarfile.open(fetch.served / "packages/source/s/scans/scans-1.0.tar.gz", "w") as sdist:
            sdist.add(original, f"scans-1.0/data/{source}")
    else:
        original.rename(fetch.served / "lab/scans/raw/abc/data" / source)
    more = {"conversion": own["conversion"]} | ({"pypi": "scans 1.0"} if "pypi" in own else {})
    sets = {
        "focus/right": entry({}, converted={file: [source, digest]}, **more),
        "focus/other": entry({}, converted={file: [source, "0" * 16]}, **more),
    }
    assert fetch(sets) == 1
    assert "focus/other: failed: its source gives other pixels" in capsys.readouterr().err
    assert list(contents(data)) == [f"focus/right/{file}"]
    assert fetch(sets, "focus/right") == 0 and len(fetch.asked) == 1
    made, kept = nf.read(data / "focus/right" / file), nf.read(wanted)
    assert np.array_equal(made, kept) and np.allclose(made.affine, kept.affine)


def test_every_set_states_its_source_and_licence(fetch, capsys):
    assert fetch(fetch_data.SETS, "--list") == 0
    listing = capsys.readouterr().out
    for name, own in fetch_data.SETS.items():
        assert name in listing
        assert own["licence"] in listing
        assert own.get("files") or own["converted"]
        assert ("converted" in own) == (own.get("conversion") in CONVERSIONS)
        assert "pypi" in own or re.fullmatch(r"[\w.-]+/[\w.-]+@[0-9a-f]{40}", own["github"][0])


def test_the_checksums_are_those_of_the_data(real_data):
    for name in ("formats/nd2", "formats/ome-zarr", "plates/imagexpress"):
        assert not fetch_data.lacking(fetch_data.SETS[name], real_data / name)
