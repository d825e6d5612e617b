import pytest

from cender import CenderError

TRACKMATE = """LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame
Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame
,,,(quality),({0}),({0}),({0}),(sec),
ID900,900,7,1.5,{1},0.5,3
"""
IMARIS = """
Position
 ====================
Position X,Position Y,Position Z,Unit,Category,Collection,Time,TrackID,ID,
{},Spot,Position,4,{},900,
""".replace("\n", "\r\n")
VOXELS = {"units": "voxels"}


@pytest.fixture
def table(tmp_path):
    def table(text):
        (tmp_path / "a.csv").write_bytes(text.encode())
        return tmp_path / "a.csv"

    return table


@pytest.mark.parametrize(
    ("text", "settings", "id"),
    [
        ("t,id,x,y,z\n3,7,20,16,3", VOXELS, 7),
        ("t,id,x,y,z\n4,7,21,17,4", {"units": "px", "first_index": 1}, 7),
        ("t,id,x,y,z\n3,7,0.01,0.004,0.006", {"units": "mm"}, 7),
        ("t;id;X (px);Y [pixels];z_slice\n3;7;20,0;16,0;3", {}, 7),
        ("t,id,x (nm),y_nm,z / nm\n3,7,10000,4000,6000", {}, 7),
        ("t,id,x (px),y (px),z (µm)\n3,7,20,16,6", {}, 7),
        ("t,id,x (px),y (px),z\n3,7,20,16,3", VOXELS, 7),
        ("t,id,x_um,y_um,z_um\n3,7,10,4,6", VOXELS, 7),
        ("t,id,x_px,x,y,z\n3,7,20,10,4,6", {}, 7),
        ("Frame,ID,Position X,Position Y,Position Z\n4,7,10,4,6", {"first_index": 1}, 7),
        ("index,axis-0,axis-1,axis-2,axis-3\n0,3.0,3.0,16.0,20.0", VOXELS, -1),
        ("index,axis-0,axis-1,axis-2,axis-3,id\n0,3,6,4,10,7", {"units": "um"}, 7),
        ("axis-0,axis-1,axis-2,axis-3,axis-4\n3,3,1,16,20", VOXELS | {"axes": "TZCYX"}, -1),
        ("t,label,centroid-0,centroid-1,centroid-2\n3,9,3,16,20", VOXELS, -1),
        ("object_id,t,z,y,x\n900,3,3,16,20", VOXELS, -1),
        ("TrackID,ObjectID,t,z,y,x\n7,900,3,3,16,20", VOXELS, 7),
        ("t,track_id,x,y,z\n3,7.0,10,4,6", {}, 7),
        ("t,id,track_id,x,y,z\n3,7,9,10,4,6", {}, 7),
        (IMARIS.format("10,4,6,µm", 1000000007), {}, 7),
        (IMARIS.format("10,4,6,um", 7), {"first_index": 1}, 7),
        (IMARIS.format("10000,4000,6000,nm", ""), {}, -1),
        (IMARIS.format("10,4,6,um", 1000000007).replace("TrackID", "Parent"), {}, 7),
        (IMARIS.format("10,4,6,um", 0.6).replace("Time,TrackID", "Time Index,Time"), {}, -1),
        (" ,Area,Mean,X,Y,Ch,Slice,Frame\n1,0,80,10,4,1,4,4", {}, -1),
        (TRACKMATE.format("micron", "10,4,6"), {}, 7),
        (TRACKMATE.format("pixel", "20,16,3"), {}, 7),
        (TRACKMATE.format("micron", "10,4,6").lower().replace("_", " "), {}, 7),
        ("Label,ID,TRACK_ID,POSITION_X,POSITION_Y,POSITION_Z,FRAME\na,9,None,10,4,6,3", {}, -1),
    ],
)
def test_other_headings_and_units_give_the_same_neuron(rows, table, text, settings, id):
    assert rows(table(text), **settings) == [[3, id, 10, 4, 6]]


def test_a_track_is_the_id_where_id_only_numbers_the_spots(load, table):
    neurons = load(table("t,TrackID,ID,x,y,z\n0,4,0,1,2,3\n1,4,1,1,2,3\n1,,2,5,2,3")).neurons
    assert neurons["id"].tolist() == [4, 4, -1]


def test_boxes_in_voxels(load, table):
    regions = load(table("t,id,x0,y0,x1,y1,z\n0,1,2,4,6,12,3"), units="voxels").regions
    assert regions[["x0", "y0", "x1", "y1", "z"]].to_numpy().tolist() == [[1, 1, 3, 3, 6]]


def test_frames_and_slices_that_include_zero_count_from_it(rows, table):
    assert rows(table("frame,x,y,slice\n0,1,2,3\n2,1,2,0")) == [[0, -1, 1, 2, 6], [2, -1, 1, 2, 0]]


@pytest.mark.parametrize(
    ("text", "settings", "message"),
    [
        ("t,x,y,z\n0,1,2,3", VOXELS | {"voxel_size": None}, "give voxel_size="),
        ("t,x (px),y (px),z\n0,1,2,3", {}, "but not for z"),
        ("t,x,y,z (nm)\n0,1,2,3", {}, "but not for x"),
        ("t,x (inch),y (inch),z,id\n0,1,2,3,4", {}, "no column x, y"),
        ("frame,x,y,z\n1,1,2,3", {}, "table.first_index"),
        ("t,x,y,slice\n0,1,2,3", {}, "table.first_index"),
        ("t,x,y,z\n0,1,2,3", {"first_index": 1}, "whole number from 1"),
        ("t (s),x,y,z\n1,1,2,3", {}, "no column t"),
        ("t,x_px,x_nm,y,z\n0,1,1,2,3", {}, "could both be x"),
        ("index,axis-0,axis-1,axis-2,axis-3\n0,3,3,16.2,20.1", {}, "table.units=voxels"),
        ("index,axis-0,axis-1,axis-2\n0,3,16,20", {"shape": (5, 1, 9, 40, 40)}, "table.axes"),
        ("axis-0,axis-1,axis-2,axis-3,axis-4\n3,3,1,16,20", VOXELS, "table.axes"),
        ("index,shape-type,vertex-index,axis-0,axis-1,axis-2\n0,line,0,3,1,2", VOXELS, "Points"),
        ("name,t,x,y,z\nAVAL,0,1,2,3\nTotal,0,1,2,3", {}, "line 3: name is 'Total'"),
        (IMARIS.format("1,2,3,furlong", 7), {}, "line 5: Unit is 'furlong'"),
        (IMARIS.format("1,2,3,um", 7).replace(",4,", ",0,"), {}, "Time is '0'.*from 1"),
        ("PK\x03\x04 a workbook", {}, "Save As"),
    ],
)
def test_what_is_ambiguous_stops(load, table, text, settings, message):
    with pytest.raises(CenderError, match=message):
        load(table(text), **settings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("object_id,t,z,y,x\n900,3,3,16,20", "is read as µm"),
        ("TrackID,ObjectID,t,z,y,x\n7,900,3,3,16,20", "is read as µm"),
        ("t,track_id,x,y,z\n0,AVAL,1,2,3", "If track_id is it"),
        ("t,particle,ID,x,y,z\n0,4,0,1,2,3\n1,4,1,1,2,3", "If it is particle that numbers"),
    ],
)
def test_what_is_doubtful_warns(load, table, caplog, text, message):
    load(table(text))
    assert message in caplog.text
