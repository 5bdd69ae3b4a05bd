"""Small files of every format, as people save them and as they get damaged."""

import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distrare as dr

COORDINATES = "1 0 0\n2 2.5 0\n3 2.5 6\n"
# Each file, with a point and its score worked out by hand.
FILES = {
    "a.tsp": (
        f"NAME : é\nTYPE: TSP (x)\nDIMENSION: 3\nEDGE_WEIGHT_TYPE : EUC_2D\n"
        f"NODE_COORD_SECTION\n{COORDINATES} EOF\n",
        [0, 1, 2],
        3 + 6 + 7,
    ),
    "a.atsp": (
        "TYPE: ATSP\nDIMENSION: 3\nEDGE_WEIGHT_TYPE: EXPLICIT\nEDGE_WEIGHT_SECTION\n"
        "9999 1 2 4\n1e8 8\n16 32 0\nEDGE_WEIGHT_FORMAT: FULL_MATRIX\n",
        [0, 2, 1],
        2 + 32 + 4,
    ),
    "qap.dat": ("2 99\n\n1 2\n3 4\n\n5 6 7\n8\n", [1, 0], 8 + 14 + 18 + 20),
    "first.txt": ("3 2 0\n5 6 7.5\n1 2 3\n3 2 1\n4 4\n", [1, 0, 1], 12.5),
    "second.txt": (
        "An example:\n 2 28 // not this\n+++\n"
        "problem A.DAT\n+++\n2 3\n5 6 7\n4 4\n1 2 3 3 2 1\n12\n",
        [1, 0, 1],
        12,
    ),
    "graph.txt": ("3 3\n1 2 4\n2 3 -1\n3 1 2\n", [0, 1, 0], 3),
    "a.cnf": ("c p cnf 9 9\np cnf 3 2\n1 -2\n 3 0 -1\n0\n%\n0\n", [1, 0, 0], 1),
    "a.csv": ("name,id,x,y\nA,1,0,0\nB,2,1.5,0\nC,3,1.5,2\n", [0, 1, 2], 6),
}
SAVED = {
    "plain": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "old Mac": lambda text: text.replace("\n", "\r").encode(),
    "other case": lambda text: text.swapcase().encode(),
    "blank lines": lambda text: text.replace("\n", " \n\n").encode(),
    "title": lambda text: f"My third try\n\n{text}".encode(),
    "pasted": lambda text: f"```text\n{text}```\n".encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def read(name, contents, **options):
        (folder / name).write_bytes(contents.encode() if isinstance(contents, str) else contents)
        return dr.read(folder / name, **options)

    return read


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", FILES)
def test_a_file_gives_the_same_model_however_it_is_saved(name, saved, read):
    text, x, score = FILES[name]
    assert read(name, SAVED[saved](text)).score(np.array([x])) == score
    assert read("unnamed", SAVED[saved](text)).score(np.array([x])) == score


@pytest.mark.parametrize("order", ["ROW", "COL"])
@pytest.mark.parametrize("half", ["UPPER", "LOWER", "UPPER_DIAG", "LOWER_DIAG"])
def test_every_triangle_gives_its_matrix(half, order, read):
    matrix = np.triu(np.arange(25).reshape(5, 5), 1)
    matrix += matrix.T
    cells = [(i, j) if order == "ROW" else (j, i) for i in range(5) for j in range(5)]
    kept = [(i, j) for i, j in cells if ("DIAG" in half if i == j else (i < j) == ("UP" in half))]
    text = f"DIMENSION: 5\nEDGE_WEIGHT_TYPE: EXPLICIT\nEDGE_WEIGHT_FORMAT: {half}_{order}\n"
    text += "EDGE_WEIGHT_SECTION\n" + " ".join(str(matrix[cell]) for cell in kept)
    assert (read("a.tsp", text).search.distances == matrix).all()


@pytest.mark.parametrize(("metric", "length"), [("CEIL_2D", 3 + 6 + 7), ("ATT", 1 + 2 + 3)])
def test_distances_are_rounded_by_their_rule(metric, length, read):
    assert read("a.tsp", FILES["a.tsp"][0].replace("EUC_2D", metric)).score([[0, 1, 2]]) == length


@pytest.mark.parametrize(
    "text",
    [
        "1000.5,2\n3,-4\n",
        "x;y\n1000,5;2\n3;-4\n",
        "Depots;\n;\nX;Y;\n1.000,5;2;\n3;\u22124;\n;\n",
        'sep=,\n"x","y"\n"1,000.5",2\n3,-4\n',
        "x\ty\n1 000,5\t2\n3\t-4\n",
        ",0,1\n0,1000.5,2\n1,3,-4\n",
        "# x y\n1.0005e3   2\n  3 -4\n",
        'town,x,y\n"Here, or\nthere",1000.5,2\n7 Hills,3,-4\n',
    ],
)
def test_spreadsheets_give_the_same_points(text, read):
    assert read("a.csv", text, problem=2).points.tolist() == [[1000.5, 2], [3, -4]]


def test_latitudes_and_longitudes_are_toured_on_the_globe(read):
    model = read("a.csv", "Lat,Lon\n0,0\n90,0\n0,-90\n")
    assert model.score([[0, 1, 2]]) == pytest.approx(3 * 10_007.56)


def test_one_of_several_knapsacks_is_chosen(read):
    text = "2\n" + FILES["first.txt"][0] + "1 1 0\n9\n1\n1\n"
    assert [read("a", text, problem=number).dimension for number in (1, "2")] == [3, 1]
    assert read("a", FILES["second.txt"][0], problem="a.dat").dimension == 3
    with pytest.raises(dr.InputError, match="holds the problems 1, 2; say which"):
        read("a", text)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("a.tsp", "3 2.5 6\n", "", "line 7: the coordinates end after 2 of 3"),
        ("a.tsp", "3 2.5", "2 2.5", "line 8: node 2 is listed twice"),
        ("a.tsp", "2.5 0", "2,5 0", "line 7: .*comma"),
        ("a.tsp", "2.5 0", "nan 0", "line 7: expected a number"),
        ("a.tsp", ": 3", ": 99999999999", "line 3: .*past the limit"),
        ("a.tsp", "TSP (x)", "CVRP", "line 2: TYPE 'CVRP'"),
        ("a.tsp", " EOF", "FIXED_EDGES_SECTION", "line 9: .*not supported"),
        ("a.atsp", "ATSP", "TSP", "line 1: .*from 1 to 2 and back differ"),
        ("a.atsp", "32 0", "32 0 7", "line 7: '7' follows"),
        ("qap.dat", "\n8\n", "\n", "line 6: the data ends after 3 of the 4"),
        ("qap.dat", "2 99", "1000000", "line 1: .*past the limit"),
        ("first.txt", "\n4 4", "\n4 -4", "line 5: the capacities must not be negative"),
        ("second.txt", "12\n", "", "line 9: the data ends"),
        ("graph.txt", "3 1 2\n", "", "line 3: 3 edges are declared, but 2"),
        ("graph.txt", "3 1 2", "2 1 2", "line 4: .*on line 2 too"),
        ("graph.txt", "3 1 2", "3 0 2", "line 4: a node's number"),
        ("a.cnf", "\n0\n%\n0", "", "line 4: .*1 of its 2 clauses"),
        ("a.cnf", "-2", "-4", "line 3: -4 is not a literal"),
        ("a.cnf", "cnf 3", "cnf 3000000000", "line 2: .*past the limit"),
        ("a.csv", "0,0\n", "0,\n", "line 2: expected a number for column 4"),
        ("a.csv", "1.5,2", "1,5,2", "line 4: the row has 5 cells"),
        ("a.csv", "1.5", '"1,500"', "line 3: '1,500' is ambiguous"),
        ("a.csv", "name,id,x,y\n", "", "line 1: the first column of numbers is ambiguous"),
        ("a.csv", "C,3", "Total,3", "line 4: .*totals"),
    ],
)
def test_a_bad_file_gets_its_name_line_and_cause(name, old, new, message, read):
    with pytest.raises(dr.InputError, match=f"{name}, {message}"):
        read(name, FILES[name][0].replace(old, new))


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (b"", "empty"),
        (gzip.compress(b"1 2 3", mtime=0)[:-5], "cut short"),
        (b"PK\3\4\0\0x", "not text"),
    ],
)
def test_what_is_not_text_is_refused(contents, message, read):
    with pytest.raises(dr.InputError, match=message):
        read("a", contents)


PIECES = ["", "\n", " ", "0", "-", "-1", "9" * 30, "1e999", ",", ";", '"', "#", "x", ".", "\0", "٣"]


@settings(max_examples=800, deadline=None, derandomize=True, database=None)
@given(
    name=st.sampled_from(list(FILES)),
    edits=st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 60), st.sampled_from(PIECES)), max_size=3
    ),
    format=st.sampled_from([None] * 6 + ["tsplib", "qaplib", "knapsack", "gset", "cnf", "csv"]),
)
def test_a_damaged_file_is_read_or_refused_by_name(name, edits, format, read):
    text = FILES[name][0]
    for place, cut, piece in edits:
        at = int(place * len(text))
        text = text[:at] + piece + text[at + cut**2 // 60 :]
    try:
        model = read(name, text, format=format)
    except dr.InputError as error:
        outcome = name in str(error)
    else:
        outcome = np.isfinite(model.score(np.zeros((1, model.dimension), int))).all()
    assert outcome
