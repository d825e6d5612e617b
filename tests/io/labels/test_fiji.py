"""TrackMate, the ROI Manager and Cell Counter. Voxels are 0.5 × 0.25 × 2 µm."""

import zipfile

import numpy as np
import pytest

from cender import CenderError
from cender.config import load_config
from cender.inputs.table import is_table, load_neurons

SHAPE = (3, 2, 5, 40, 60)
# Spots 1 and 2 are a track. 3 and 4 are a track that was filtered out, 5 has none, 6 is hidden.
SPOTS = [(1, 0, 1), (2, 2, 1), (3, 0, 1), (4, 1, 1), (5, 1, 1), (6, 1, 0)]


@pytest.fixture
def xml(tmp_path):
    def write(text):
        (tmp_path / "a.xml").write_text(f'<?xml version="1.0" encoding="UTF-8"?>\n{text}', "utf-8")
        return tmp_path / "a.xml"

    return write


def session(unit="micron", steps=(0.5, 0.25, 2), edges=((1, 2),)):
    """Spot i is at the voxel (4 i, 16, 3)."""
    x, y, z = steps
    spots = "".join(
        f'<SpotsInFrame frame="{t}"><Spot ID="{i}" name="ID{i}" FRAME="{t}" VISIBILITY="{shown}" '
        f'POSITION_X="{4 * i * x}" POSITION_Y="{16 * y}" POSITION_Z="{3 * z}" POSITION_T="9">'
        "1.5 2.5</Spot></SpotsInFrame>"
        for i, t, shown in SPOTS
    )
    edge = '<Edge SPOT_SOURCE_ID="{}" SPOT_TARGET_ID="{}" LINK_COST="5" />'.format
    return f"""<TrackMate version="7.11.1"><Model spatialunits="{unit}" timeunits="sec">
        <AllSpots>{spots}</AllSpots>
        <AllTracks>
          <Track name="AVAL" TRACK_ID="7">{"".join(edge(*ends) for ends in edges)}</Track>
          <Track name="Track_8" TRACK_ID="8">{edge(3, 4)}</Track>
        </AllTracks>
        <FilteredTracks><TrackID TRACK_ID="7" /></FilteredTracks></Model>
        <Settings><ImageData width="60" height="40" nslices="5" nframes="3"
          pixelwidth="{x}" pixelheight="{y}" voxeldepth="{z}" /></Settings></TrackMate>"""


@pytest.mark.parametrize(
    ("text", "settings"),
    [
        (session(), {"voxel_size": None}),
        (session("nm", (500, 250, 2000)), {"voxel_size": None}),
        (session("pixel", (1, 1, 1)), {}),
        (session("inch", (0.125, 0.125, 1)), {"shape": SHAPE}),
        (session("µm", (1, 1, 1)), {"shape": SHAPE}),
    ],
    ids=["micron", "nm", "pixel", "inch", "rescaled"],
)
def test_trackmates_visible_spots_have_the_ids_of_its_filtered_tracks(load, xml, text, settings):
    neurons = load(xml(text), **settings).neurons
    expected = [[0, 7, 2], [0, -1, 6], [1, -1, 8], [1, -1, 10], [2, 7, 4]]
    assert neurons[["t", "id", "x"]].to_numpy().tolist() == expected
    assert (neurons[["y", "z"]] == [4, 6]).all(axis=None)
    assert neurons["name"].tolist() == ["AVAL", "", "", "", "AVAL"]


def test_a_track_that_splits_loses_its_id_there(rows, xml, caplog):
    text = session(edges=((1, 4), (1, 5), (5, 2))).replace('TRACK_ID="8"', 'TRACK_ID="9"')
    assert [row[1] for row in rows(xml(text))] == [7, -1, -1, -1, 7]
    assert "2 spots" in caplog.text


def test_trackmates_exported_tracks(rows, xml):
    particle = '<particle><detection t="{}" x="10" y="4" z="6" /></particle>'.format
    path = xml(f'<Tracks spaceUnits="micron">{particle(2)}{particle(0)}</Tracks>')
    assert rows(path, voxel_size=None) == [[0, 1, 10, 4, 6], [2, 0, 10, 4, 6]]
    assert is_table(path)


def test_a_real_trackmate_session(load, data):
    neurons = load(data / "more-formats/trackmate.xml", voxel_size=(0.5, 0.5, 1)).neurons
    assert (len(neurons), set(neurons["id"]), set(neurons["t"])) == (469, {-1}, {0})
    assert neurons.loc[1, ["x", "y", "z"]].tolist() == pytest.approx([43.583, 245.33, 0], abs=1e-3)


def counter(*types):
    """Each type is a name, and the planes of its markers, which are at the pixel (20, 16)."""
    marker = "<Marker><MarkerX>20</MarkerX><MarkerY>16</MarkerY><MarkerZ>{}</MarkerZ></Marker>"
    groups = "".join(
        f"<Marker_Type><Type>{number}</Type><Name>{name}</Name>"
        f"{''.join(map(marker.format, planes))}</Marker_Type>"
        for number, (name, *planes) in enumerate(types, 1)
    )
    return f"<CellCounter_Marker_File><Marker_Data>{groups}</Marker_Data></CellCounter_Marker_File>"


@pytest.mark.parametrize(
    ("plane", "settings", "t"),
    [
        (27, {"shape": SHAPE}, 2),
        (28, {"shape": SHAPE}, 2),
        (14, {"shape": SHAPE, "axes": "TZYX"}, 2),
        (29, {"shape": SHAPE, "axes": "TCZYX"}, 2),
        (4, {"axes": "ZYX"}, 0),
    ],
)
def test_cell_counter_numbers_the_planes_of_the_whole_stack(rows, xml, plane, settings, t):
    assert rows(xml(counter(("Type 1", plane))), **settings) == [[t, 1, 10, 4, 6]]


def test_cell_counters_types_are_ids_only_if_each_is_one_neuron(load, xml):
    followed = load(xml(counter(("AVAL", 1, 11), ("Type 2", 3))), shape=SHAPE).neurons
    assert followed[["id", "name"]].to_numpy().tolist() == [[1, "AVAL"], [2, ""], [1, "AVAL"]]
    counted = load(xml(counter(("head", 1, 3), ("AVAL", 5))), shape=SHAPE).neurons
    assert counted[["id", "name"]].to_numpy().tolist() == [[-1, ""], [-1, ""], [-1, "AVAL"]]


def test_plane_numbers_are_refused_if_slices_were_dropped(xml):
    config = load_config({"voxel_size": (1, 1, 1), "table.axes": "ZYX", "reading.drop_first": 1})
    with pytest.raises(CenderError, match="whole stack"):
        load_neurons(xml(counter(("a", 3))), config)


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        (session(), {"shape": (3, 2, 3, 40, 60)}, "made for"),
        (session("pixel", (1, 1, 1)), {"voxel_size": None}, "voxel_size="),
        (session().replace('VISIBILITY="1"', 'VISIBILITY="0"'), {}, "no visible spots"),
        (session()[:-40], {}, "damaged"),
        (counter(("a", 1, 2)), {"shape": SHAPE}, "table.axes=TZYX"),
        (counter(("a", 31)), {"shape": SHAPE}, "planes 1 to 30"),
        (counter(("a", 1)), {}, "table.axes=ZYX"),
        (counter(("a",)), {}, "no markers"),
        ('<!DOCTYPE Tracks [<!ENTITY a "b">]><Tracks>&a;</Tracks>', {}, "DOCTYPE"),
        ("<OME />", {}, "neither TrackMate nor Cell Counter"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_xml_that_cannot_be_placed_is_refused(load, xml, text, settings, message):
    with pytest.raises(CenderError, match=message):
        load(xml(text), **settings)


@pytest.fixture(scope="module")
def roi():
    roifile = pytest.importorskip("roifile")

    def roi(kind, where, name="", planes=None, **fields):
        """`where` is points, or an area's left, top, right and bottom."""
        if kind in ("POINT", "POLYGON"):
            made = roifile.ImagejRoi.frompoints(where, name=name)
        else:
            sides = dict(zip(("left", "top", "right", "bottom"), where, strict=True))
            made = roifile.ImagejRoi(name=name, **sides)
        if planes:
            fields |= {"counters": np.uint8(planes) * 0, "counter_positions": np.uint32(planes)}
        vars(made).update(fields, roitype=roifile.ROI_TYPE[kind])
        made.options = roifile.ROI_OPTIONS(made.options)
        return made.tobytes()

    return roi


@pytest.fixture
def roi_set(tmp_path):
    def write(*rois):
        with zipfile.ZipFile(tmp_path / "RoiSet.zip", "w") as archive:
            archive.writestr("__MACOSX/._a.roi", b"\0\5")
            for number, content in enumerate(rois):
                archive.writestr(f"0001-{number:04d}.roi", content)
        return tmp_path / "RoiSet.zip"

    return write


THERE = {"c_position": 1, "z_position": 4, "t_position": 3}
BOX = (18, 14, 23, 19)


@pytest.mark.parametrize(
    ("kind", "where", "fields"),
    [
        ("POINT", [[20, 16]], THERE),
        ("POINT", [[20.0, 16.0]], {"position": 27}),
        ("POINT", [[20, 16]], {"planes": [27]}),
        ("POINT", [[20, 16]], {"name": "0027-0016-0020"}),
        ("OVAL", BOX, THERE),
        ("RECT", BOX, THERE),
        ("RECT", BOX, THERE | {"options": 128, "xd": 19, "yd": 15, "widthd": 3, "heightd": 3}),
        ("POLYGON", [[18, 14], [22, 14], [20, 18]], THERE),
    ],
)
def test_an_roi_marks_its_centre(rows, roi, roi_set, tmp_path, kind, where, fields):
    (single := tmp_path / "0016-0020.roi").write_bytes(content := roi(kind, where, **fields))
    for path in (single, roi_set(content)):
        assert rows(path, shape=SHAPE) == [[2, -1, 10, 4, 6]]
        assert is_table(path)


def test_each_point_of_a_multi_point_roi_has_its_own_plane(rows, roi, roi_set):
    path = roi_set(roi("POINT", [[20, 16], [2, 4], [6, 4]], "cells", [27, 3, 1], **THERE))
    assert rows(path, shape=SHAPE) == [[0, -1, 1, 1, 2], [0, -1, 3, 1, 0], [2, -1, 10, 4, 6]]


def test_rois_of_one_name_are_one_neuron(load, roi, roi_set, caplog):
    path = roi_set(
        *(roi("OVAL", BOX, "AVAL", z_position=z, t_position=1) for z in (2, 3)),
        roi("POINT", [[2, 4]], "12", z_position=1, t_position=1),
        roi("POINT", [[20, 16]], "AVAL-1", **THERE),
        roi("LINE", BOX, **THERE),
        roi("RECT", (0, 0, 60, 40), "head", **THERE),
    )
    neurons = load(path).neurons[["t", "id", "z", "name"]].to_numpy().tolist()
    assert neurons == [[0, 13, 3, "AVAL"], [0, 12, 0, ""], [2, 13, 6, "AVAL"]]
    assert "2 ROI(s)" in caplog.text


@pytest.mark.parametrize(
    ("kind", "fields", "message"),
    [("OVAL", {}, "no slice"), ("OVAL", {"z_position": 6}, "slice 6"), ("LINE", {}, "no points")],
)
def test_rois_that_cannot_be_placed_are_refused(load, roi, roi_set, kind, fields, message):
    with pytest.raises(CenderError, match=message):
        load(roi_set(roi(kind, BOX, **fields)), shape=SHAPE)
