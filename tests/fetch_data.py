"""Download the public data sets that the tests use: python -m tests.fetch_data [SET ...]

Many files have other names here than at their source, so each is found by its checksum, in the
archive of the stated commit. An archive can be far larger than its set; it is removed afterwards.
A few sets are converted from their originals, and then checked by their pixels.
"""

import argparse
import hashlib
import shutil
import sys
import tarfile
import tempfile
import tomllib
from contextlib import suppress
from pathlib import Path, PurePosixPath
from urllib.parse import quote

import pooch

from tests.conftest import data_folder
from tests.conversions import CONVERSIONS, checksum_of_pixels

SETS = tomllib.loads(Path(__file__).with_name("data_sets.toml").read_text(encoding="utf-8"))
HOSTS = {"github": "https://github.com", "pypi": "https://files.pythonhosted.org"}


def checksum(stream):
    return hashlib.file_digest(stream, "sha256").hexdigest()[:16]


def lacking(entry, folder):
    """Return the checksums of the files that are absent or different, by name."""

    def is_sound(name, wanted):
        with suppress(OSError), (folder / name).open("rb") as stream:
            return checksum(stream) == wanted
        return False

    files = entry.get("files", {})
    return {name: wanted for name, wanted in files.items() if not is_sound(name, wanted)}


def unconverted(entry, folder):
    """Return the originals' names for the converted files that are absent or different."""

    def is_sound(name, wanted):
        with suppress(Exception):  # Each decoder has its own errors for a damaged file.
            return checksum_of_pixels(folder / name) == wanted
        return False

    files = entry.get("converted", {})
    return {name: source for name, (source, wanted) in files.items() if not is_sound(name, wanted)}


def archives_of(entry, hosts):
    if "pypi" in entry:
        name, version = entry["pypi"].split()
        return [f"{hosts['pypi']}/packages/source/{name[0]}/{name}/{name}-{version}.tar.gz"]
    sources = (source.split("@") for source in entry["github"])
    return [f"{hosts['github']}/{name}/archive/{commit}.tar.gz" for name, commit in sources]


def address_of(path, entry, hosts):
    repository, commit = entry["github"][0].split("@")
    return f"{hosts['github']}/{repository}/raw/{commit}/{quote(str(path))}"


def download(url, downloads):
    # GitHub does not promise the same archive twice, so the files in it are checked in its place.
    return Path(pooch.retrieve(url, known_hash=None, path=downloads))


def take_by_name(entry, draft, downloads, hosts):
    """Spare the archive where the files have kept their names. It ends at the first miss."""
    for name in lacking(entry, draft):
        path = PurePosixPath(entry["path"])
        path = path / name if entry["path"].endswith("/") else path
        try:
            file = download(address_of(path, entry, hosts), downloads)
        except OSError:
            return
        with file.open("rb") as stream:
            if checksum(stream) != entry["files"][name]:
                return
        put(file.read_bytes(), draft / name)


def take_by_content(archive, wanted, draft):
    names = {}
    for name, digest in wanted.items():
        names.setdefault(digest, []).append(name)
    with tarfile.open(archive) as members:
        for member in filter(tarfile.TarInfo.isfile, members):
            for name in names.pop(checksum(members.extractfile(member)), ()):
                put(members.extractfile(member).read(), draft / name)


def original(name, entry, downloads, hosts):
    path = entry["path"] + name
    if "github" in entry:
        return download(address_of(path, entry, hosts), downloads)
    with tarfile.open(download(archives_of(entry, hosts)[0], downloads)) as members:
        for member in members:
            if member.name.partition("/")[2] == path:
                put(members.extractfile(member).read(), downloads / name)
                return downloads / name
    raise LookupError(f"its source lacks {path}")


def put(content, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def fetch(entry, folder, downloads, hosts):
    """Complete a set. A new one appears only when it is whole, so that its tests skip till then."""
    draft = folder if folder.exists() else downloads / folder.name
    if "github" in entry:
        take_by_name(entry, draft, downloads, hosts)
    for url in archives_of(entry, hosts):
        if wanted := lacking(entry, draft):
            take_by_content(download(url, downloads), wanted, draft)
    if wanted := lacking(entry, draft):
        raise LookupError(f"its source lacks {len(wanted)} of its files, such as {min(wanted)}")
    for name, source in unconverted(entry, draft).items():
        draft.mkdir(parents=True, exist_ok=True)
        CONVERSIONS[entry["conversion"]](original(source, entry, downloads, hosts), draft / name)
    if wrong := unconverted(entry, draft):
        raise LookupError(f"its source gives other pixels for {min(wrong)}")
    if draft != folder:
        folder.parent.mkdir(parents=True, exist_ok=True)
        shutil.move(draft, folder)


def describe(name, entry):
    source = ", ".join(entry.get("github", [])) or f"PyPI, {entry['pypi']}"
    facts = [f"{source} {entry.get('path', '')}", entry["licence"], entry.get("credit")]
    facts.append("conversion" in entry and CONVERSIONS[entry["conversion"]].__doc__)
    return "\n    ".join(filter(None, [name, *facts]))


def main(arguments=None, sets=SETS, hosts=HOSTS):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help="such as formats or focus/macro-pcb; default: all")
    parser.add_argument("--list", action="store_true", help="show the sources and licences")
    options = parser.parse_args(arguments)
    wanted = [word.strip("/") for word in options.sets]
    if unknown := set(wanted) - {*sets, *(name.split("/")[0] for name in sets)}:
        parser.error(f"there is no set {min(unknown)}; see --list")
    chosen = [name for name in sets if not wanted or {name, name.split("/")[0]} & set(wanted)]
    if options.list:
        print("\n".join(describe(name, sets[name]) for name in chosen))
        return 0
    (root := data_folder()).mkdir(parents=True, exist_ok=True)
    pooch.get_logger().setLevel("WARNING")
    failures = 0
    with tempfile.TemporaryDirectory(dir=root, prefix=".downloads-") as downloads:
        for name in chosen:
            entry = sets[name]
            try:
                fetch(entry, root / name, Path(downloads), hosts)
                print(f"{name}: complete. Licence: {entry['licence']}.")
            except (OSError, LookupError, ValueError, tarfile.TarError, EOFError) as error:
                print(f"{name}: failed: {error}", file=sys.stderr)
                failures += 1
    print(f"The data is in {root}.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
