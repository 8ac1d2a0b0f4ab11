from contextlib import suppress
from itertools import product

from hypothesis import given, settings
from hypothesis import strategies as st

from napari_fusion.core.errors import FusionError
from napari_fusion.io import patterns
from tests.io.files import refused

SEEDED = settings(max_examples=100, derandomize=True, deadline=None, database=None)
PIECES = ["{z}", "{c}", "{t:03d}", "{P}", "{", "}", "*", "?", "z", "c", "1", "07", "-", ".", "_"]
TEXTS = st.lists(st.sampled_from([*PIECES, "(", "\\", "٣", "²", "İ", "\n"]), max_size=8).map(
    "".join
)


@SEEDED
@given(st.one_of(TEXTS, st.text(max_size=12)), st.lists(TEXTS, min_size=1, max_size=5, unique=True))
def test_any_pattern_and_names_give_a_grid_or_a_clear_error(pattern, names):
    for find in (lambda: patterns.match(pattern, names), lambda: patterns.recognise(names)):
        with suppress(FusionError):
            if fields := find():
                grid = patterns.arrange(fields)
                assert sorted(grid.names) == sorted(fields)
                patterns.check_numbering(grid)


@SEEDED
@given(st.permutations("tzc"), st.sampled_from(["_", "-", " ", ""]), st.integers(0, 4))
def test_generated_names_are_put_back_in_their_places(order, gap, width):
    pattern = "scan" + "_" + gap.join(f"{axis}{{{axis}:0{width}d}}" for axis in order) + ".tif"
    places = product((9, 10), (1, 2), (8, 9, 10))
    names = [pattern.format(t=t, c=c, z=z) for t, c, z in places]
    assert patterns.arrange(patterns.match(pattern, sorted(names))).names == names
    assert patterns.arrange(patterns.recognise(sorted(names))).names == names


def test_many_stars_do_not_take_for_ever():
    assert patterns.match("*a" * 30 + "b", ["a" * 100]) == {}


def test_unknown_and_repeated_fields_are_refused():
    with refused("not known"):
        patterns.match("{plane}.tif", ["1.tif"])
    with refused("repeats"):
        patterns.match("{z}_{z}.tif", ["1_1.tif"])
