"""Tables give the same numbers however they were saved, or a message that names the cause."""

import pytest

from dmsim import InputError
from dmsim._files import read_text
from dmsim.adapters.delimited import read_table

PLAIN = "speed,xcg\n350,0.25\n1200.5,-3e-2\n"
COLUMNS = [[350, 1200.5], [0.25, -0.03]]


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, lambda cell: cell in ("speed", "xcg"))

    return load


@pytest.mark.parametrize(
    "content",
    [
        *(
            ("Prüfung 20°\n" + PLAIN).encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", ", "),
        PLAIN.replace(",", "   ").replace(".", ","),
        PLAIN.replace("\n", ",,\n,,,\n"),
        "sep=;\nCases, draft 2;\n\nspeed;xcg\n350;0,25\n;\n1.200,5;\u22123E-02\n",
        '"speed","xcg"\n"350","0.25"\n"1,200.5","-0.03"',
        "# speed xcg\n350 .25\n# fast\n1200.5 -3D-2\n",
    ],
)
def test_every_form_gives_the_same_numbers(load, content):
    table = load(content)
    assert table.header == ["speed", "xcg"]
    assert [table.numbers(0), table.numbers(1)] == COLUMNS


def test_one_column_may_have_decimal_commas(load):
    assert load("xcg\n0,25\n0,3\n").numbers(0) == [0.25, 0.3]


@pytest.mark.parametrize(("other", "speed"), [("0,25", 1.2), ("0.25", 1200)])
def test_other_cells_settle_a_doubtful_number(load, other, speed):
    assert load(f"speed;xcg\n1,200;{other}\n").numbers(0) == [speed]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("speed;xcg\n1,200;1\n", "line 2.*could be 1.2 or 1200"),
        ("speed;xcg\n1.200;1\n", "could be 1.2 or 1200"),
        ("speed,xcg\n350,0,25\n", "line 2: 3 cells"),
        ("speed,xcg\n1,2\n#N/A,3\n", "line 3.*'#N/A' is not a number"),
        ("speed,xcg\n1,2\n,3\n", "line 3.*empty"),
        ("speed,xcg\n", "no rows"),
        ("\n\n", "is empty"),
        (b"PK\x03\x04....", "workbook"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_doubtful_files_are_refused(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content).numbers(0)


def test_size_limit_and_missing_files(tmp_path):
    (tmp_path / "big").write_text("x" * 101)
    for name, message in (("big", "past the limit"), ("absent", "Cannot read"), (".", "folder")):
        with pytest.raises(InputError, match=message):
            read_text(tmp_path / name, limit=100)


def test_a_line_break_in_a_cell_stays_in_its_row(load):
    table = load('speed,"remark\n(free)"\n350,"was\n400,x"\n360,"\n370,"\n380,"a ""b"""\n')
    assert table.header == ["speed", "remark (free)"] and table.rows[0][1] == "was 400,x"
    assert table.numbers(0) == [350, 360, 370, 380] and table.lines == [3, 5, 6, 7]
