from contextlib import suppress

from hypothesis import given, settings
from hypothesis import strategies as st

from napari_fusion.core.errors import FusionError
from napari_fusion.io import patterns
from napari_fusion.io.file_grid import arrange
from tests.io.files import listening, refused

SEEDED = settings(max_examples=100, derandomize=True, deadline=None, database=None)
PIECES = ["{z}", "{c}", "{t:03d}", "{P}", "{", "}", "*", "?", "z", "c", "1", "07", "-", ".", "_"]
TEXTS = st.lists(st.sampled_from([*PIECES, "(", "\\", "٣", "²", "İ", "\n"]), max_size=8).map(
    "".join
)


@SEEDED
@given(st.one_of(TEXTS, st.text(max_size=12)), st.lists(TEXTS, min_size=1, max_size=5, unique=True))
def test_any_pattern_and_names_give_a_grid_or_a_clear_error(pattern, names):
    with listening(), suppress(FusionError):
        naming = patterns.match(pattern, names)
        if naming.places:
            planes = arrange(naming, is_strict=True).planes.values()
            assert sorted(name for own in planes for name in own) == sorted(naming.places)


def test_a_pattern_can_span_folders_and_give_a_grid_and_heights():
    naming = patterns.match("{p}/{y}-{x}_{z}um.tif", ["all/ant/2-3_-1.5um.tif", "other.tif"])
    assert naming.places == {"all/ant/2-3_-1.5um.tif": {"P": "ant", "Y": 2, "X": 3, "Z": -1.5}}
    assert naming.z_unit == "µm"


def test_many_stars_do_not_take_for_ever():
    assert patterns.match("*a" * 30 + "b", ["a" * 100]).places == {}


def test_unknown_and_repeated_fields_are_refused():
    with refused("not known"):
        patterns.match("{plane}.tif", ["1.tif"])
    with refused("repeats"):
        patterns.match("{z}_{z}.tif", ["1_1.tif"])
