"""Tables of points and distances: what is read, and what is refused as ambiguous."""

import json
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from click.testing import CliRunner

import distrare as dr
from distrare.cli import main

ROUND = [0, 1, 2, 3]
# Four places on the equator and the 30th meridian make two right-angled corners.
GLOBE = [(0, -30), (0, 30), (40, 30), (40, -30)]
FLAT = [(10, 10), (13, 10), (13, 15), (10, 15)]


def read(tmp_path, text, name="table.csv", **options):
    (tmp_path / name).write_text(text)
    return dr.read(tmp_path / name, **options)


def lines(header, form, rows):
    return "\n".join([header, *(form(*row) for row in rows)]).lstrip("\n")


def length(model):
    return model.score(np.array([ROUND]))[0]


def side(value, letters):
    return letters[value < 0]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("stop_lat,stop_lon", "{},{}".format),
        ("Longitude_deg,height_ft,Latitude_deg", lambda a, o: f"{o},{7 * a + o},{a}"),
        ("lat,lon,direction", "{},{},S".format),
        ("siteLat,siteLng", "{},{}".format),
        ("name,latitude,longitude\n,deg,deg", "A,{},{}".format),
        ("lat,N/S,lon,E/W", lambda a, o: f"{a},N,{abs(o)},{side(o, 'EW')}"),
        ("lat,lon", lambda a, o: f"{a}°N,{abs(o)}°{side(o, 'EW')}"),
        ("lat;lon", lambda a, o: f"{a},0 N;{abs(o) - 1},99999999 {side(o, 'EW')}"),
        ("", lambda a, o: f"{abs(o) - 1}°59'59.99999\"{side(o, 'EW')};{a}°N"),
        ("lat_rad,lon_rad", lambda *place: "{},{}".format(*np.radians(place))),
    ],
)
def test_degrees_as_people_write_them(header, form, tmp_path):
    across = 2 * np.arcsin(np.cos(np.radians(40)) * np.sin(np.radians(30)))
    model = read(tmp_path, lines(header, form, GLOBE))
    assert length(model) == pytest.approx(6371.0088 * (np.radians(60 + 80) + across))


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (lines("x_coord,demand,y_coord", lambda x, y: f"{x},{x * y},{y}", FLAT), {}),
        (
            lines(
                "Easting (m),Northing (m),height", "{},{},{}".format, [(*p, sum(p)) for p in FLAT]
            ),
            {},
        ),
        (lines("a,load,b", lambda x, y: f"{x},{x * y},{y}", FLAT), {"columns": ["A", "b"]}),
        (lines("", lambda x, y: f"{x},{x * y},{y}", FLAT), {"columns": [1, 3]}),
        (lines("0,1", "{},{}".format, FLAT), {"columns": ["0", "1"]}),
        (lines("aisle,bay,x,y,z_score", lambda x, y: f"{x}N,{y}E,{x},{y},{x * y}", FLAT), {}),
        (lines("name,east,north,up", "#2 Depot,{},{},0".format, FLAT), {}),
        (",a,b,c,d\na,0,0,0,0\nb,3,0,0,0\nc,9,5,0,0\nd,5,9,3,0", {}),
        (",a,b,c,d\na,0,3,9,5\nb,3,0,5,9\nc,9,5,0,3\nd,5,9,3,0", {}),
        ("km;1;2;3;4\n1;-\n2;3,0;-\n4;5;inf;3;-\n3;;5;-", {}),
        ("0,3,9,5\n3,0,5,9\n9,5,0,3\n5,9,3,0", {}),
        ("from,to,km\nA,B,3\nB,C,5\nC,D,3\nA,D,5\nD,A,5", {}),
        (
            "id,origin,destination,cost,toll\n1,4,1,5,0\n2,2,1,3,0\n3,2,3,5,0\n4,3,4,3,0",
            {"columns": [2, 3, 4]},
        ),
    ],
)
def test_coordinates_matrices_and_pairs(text, options, tmp_path):
    assert length(read(tmp_path, text, **options)) == 16


def test_years_are_a_header(tmp_path):
    model = read(tmp_path, "shop,2030,2031\nA,1,2\nB,2,2\nC,7,7", problem=2)
    assert len(model.points) == 3


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (lines("0,1", "{},{}".format, FLAT), {}, "header or a point"),
        (lines("a,b,load", "{},{},4".format, FLAT), {}, "points in space, or two of them"),
        (lines("x_m,y_m,height_m", "{},{},4".format, FLAT), {}, "a third coordinate or not"),
        (lines("lat,other", "{},{}".format, FLAT), {}, "or degrees on the globe"),
        (lines("a_lat,b_lat,lon", "{},{},4".format, FLAT), {}, "could each be the latitude"),
        (lines("lat,lon,coast", "{},{},W".format, FLAT), {}, "could give the hemisphere"),
        (lines("lat,lon", "{}°E,{}°E".format, FLAT), {}, "expected a latitude"),
        ("0,3,4\n3,0,5\n4,5,0", {}, "or a matrix of distances"),
        ("1,2,6\n1,3,7\n2,3,8", {}, "or pairs with distances"),
        ("from,to,km,minutes\nA,B,1,2", {}, "km and minutes could each be"),
        ("from,to,km\nA,B,1\nA,B,2", {}, "line 3.*another distance"),
        ("from,to,km\nA,B,1\nB,C,1\nC,a,1", {}, "'A' has fewer than the two roads"),
        (",a,b\na,0,1\nb,1,0", {"problem": 2}, "clustering needs points"),
        ("x,y\n1,2", {"columns": ["x", "w"]}, "'w' in columns does not pick one of x and y"),
        ("x,y\n1,2", {"columns": ["x", 1]}, "twice"),
        ("x,y\n1,2", {"columns": []}, "list of names"),
        ("1 2\n2 3\n3 1\n3 4", {"name": "edges.txt"}, "points.*edges of a graph.*knapsack"),
        ("5 2\n2 7\n3 1", {"name": "places.txt"}, "format='csv'"),
        ("p wcnf 2 1 9\n9 1 2 0", {"name": "soft.txt"}, "weighted"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_readings(text, options, message, tmp_path):
    with pytest.raises(dr.InputError, match=message):
        read(tmp_path, text, **options)


def test_the_printout_says_what_was_read(tmp_path):
    read(tmp_path, lines("n,stop_lat,stop_lon", "7,{},{}".format, GLOBE))
    path = str(tmp_path / "table.csv")
    shown = CliRunner().invoke(main, ["minimize", path]).output
    assert "4 places on the globe, from stop_lat and stop_lon" in shown
    shown = CliRunner().invoke(main, ["minimize", path, "--columns", "n,3", "--json"]).stdout
    assert json.loads(shown)["details"]["read"] == "4 points in the plane, from n and stop_lon"


def test_a_workbook(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for row in [["Depots"], [], ["name", "x", "y"], *(["a, b", x + 0.125, y] for x, y in FLAT)]:
        book.active.append(row)
    book.create_sheet("notes").append(["text only"])
    book.save(path)
    assert length(dr.read(path)) == 16
    book["notes"].append([1, 2])
    book.save(path)
    with pytest.raises(dr.InputError, match="each have numbers"):
        dr.read(path)
    path.write_bytes(path.read_bytes()[:900])
    with pytest.raises(dr.InputError, match="not a workbook that can be read"):
        dr.read(path)


def test_a_workbook_past_the_limit_is_not_unpacked(tmp_path, monkeypatch):
    monkeypatch.setattr("distrare.formats.source.MAX_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "large.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", bytes(2**21))
    with pytest.raises(dr.InputError, match="past the limit of 1 MiB"):
        dr.read(tmp_path / "large.xlsx")


def test_a_huge_cost_that_forbids_a_choice_spoils_no_search():
    rng = np.random.default_rng(0)
    angles = rng.permutation(80) * np.pi / 40
    roads = 2 * abs(np.sin((angles[:, None] - angles) / 2))
    far = np.unravel_index(roads.argmax(), roads.shape)
    roads[far] = roads[far[::-1]] = sys.maxsize
    tour = dr.minimize(dr.problems.travelling_salesman(roads), rng=0)
    assert tour.fun == pytest.approx(160 * np.sin(np.pi / 80))

    places = rng.permutation(16)
    distances, flows = abs(places[:, None] - places) + 0.0, np.eye(16, k=1)
    distances[distances == 15] = sys.maxsize
    assert dr.minimize(dr.problems.quadratic_assignment(flows, distances), rng=0).fun == 15

    ring = np.roll(np.eye(120), 1, axis=1) + np.roll(np.eye(120), 11, axis=1)
    ring[0, 2] = -sys.maxsize
    assert dr.maximize(dr.problems.max_cut(ring + ring.T), rng=0).fun == 240
