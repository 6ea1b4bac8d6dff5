"""Lists and masks as people type and export them, and ranges."""

import numpy as np
import pytest
from PIL import Image
from scipy import io

from pair_jax.files import parse_ranges, read_indices, read_mask, read_numbers
from pair_jax.files.checks import BadFile

ANGLES = [-1.5, 0, 22.25]


@pytest.fixture
def text(tmp_path):
    def write(content, encoding="utf-8"):
        (tmp_path / "list.txt").write_bytes(content.encode(encoding))
        return tmp_path / "list.txt"

    return write


@pytest.mark.parametrize(
    "content",
    [
        "-1.5\n0\n22.25\n",
        "-1.5,0,22.25",
        "-1.5, 0, 22.25,",
        "-1.5 0\u00a022.25",
        "-1,5;0;22,25",
        "-1,5\t0\t22,25",
        "-1,5 0 22,25",
        "-1,5\r\n0,0\r\n22,25\r\n",
        '"-1,5","0","22,25"',
        'angle\n"-1,5"\n"0,0"\n"22,25"',
        "Scan 3, 2024-05-01\n\nangle (deg)\n-1.5\n\n0\n22.25",
        "3 angles\n-1.5\n0\n22.25",
        "sep=;\nangle;;\n-1,5;;\n;;\n0;;\n22,25;;",
        "# angles\n-1.5 # first\n0\n2.225E+01",
        "angles: -1.5, 0, 22.25",
        "angle=-1.5\n0\n22.25",
        "Scan of Monday\ntilt angle (deg): -1.5\n0\n22.25",
        "theta -1.5\n0\n22.25",
        "angle=-1.5\nangle=0\nangle=22.25",
        "angles: 3\n-1.5\n0\n22.25",
        "count = 3\nangles = -1.5, 0, 22.25",
        "kV: 80\nmA: 2\n-1.5\n0\n22.25",
        "a = [-1.5, 0,\n 22.25]",
        "theta = [-1.5, 0, 22.25];",
        "[\n  -1.5,\n  0,\n  22.25\n]",
        "[-1.5  0.\n 22.25]",
        "\u22121.5°\n0°\n22.25 deg",
        ",0\n0,-1.5\n1,0.0\n2,22.25",
        "angle,remark\n-1.5,checked\n0,seen twice\n22.25,checked",
        'angle;remark\n-1,5;"ok"\n0;"ok"\n22,25;"ok"',
        "view;angle\n1;-1,5\n2;0\n3;22,25",
    ],
)
def test_spellings_of_one_list(text, content):
    np.testing.assert_array_equal(read_numbers(text(content)), np.array(ANGLES), strict=True)


def test_a_title_that_may_be_a_value_gets_a_notice(text, caplog):
    assert read_numbers(text("angle\nabout 0\n20\n30")).tolist() == [20, 30]
    assert "'angle / about 0' for a title" in caplog.text


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_encodings(text, encoding):
    assert read_numbers(text("Größe (°)\r\n-1,5\r\n0\r\n22,25\r\n", encoding)).tolist() == ANGLES


def test_utf_16_is_read_by_its_byte_order_mark(text):
    assert read_numbers(text("\ufeff-1.5\n0\n22.25", "utf-16-be")).tolist() == ANGLES
    with pytest.raises(BadFile, match="UTF-16 without its byte order mark"):
        read_numbers(text("-1.5\n0\n22.25", "utf-16-be"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no numbers"),
        ("angle\n", "no numbers"),
        ("1O\n20\n30", "line 1: '1o' is not a number"),
        ("10\nn/a\n30", "line 2: 'n/a'"),
        ("angle\nNA\n20\n30", "line 2: 'na'"),
        ("10\n#N/A\n30", "line 2: '#n/a'"),
        ("angle\n#DIV/0!\n20\n30", "line 2: '#div/0!'"),
        ("#REF!,1\n2,3", "line 1: '#ref!'"),
        ("10,,30", "a value is missing"),
        ("nan\n1", "NaN"),
        ('angle\n10\n""\n30', "NaN"),
        ("start=0\n17\n50", "a title or hold the first value"),
        ("0 first\n30\n60\n90", "a title or hold the first value"),
        ("first: 0\nsecond: 30", "different labels"),
        ("-1,5, 0, 22,25", "a decimal mark or a separator"),
        ("10,5", "one number or two"),
        ("0,0\n1,2\n2,4", "one number or two"),
        ("5 6\n7 8", r"table of shape \(2, 2\)"),
        ("1 2 3\n4", "line 2 has 1 values"),
    ],
)
def test_faulty_and_ambiguous_lists(text, content, message):
    with pytest.raises(ValueError, match=f"list.txt: .*{message}"):
        read_numbers(text(content))


@pytest.mark.parametrize("content", ["7,3", "index\n7\n3", "7.0e+00\n3.0e+00", "7,0\n3,0"])
def test_indices(text, content):
    np.testing.assert_array_equal(read_indices(text(content)), np.array([7, 3]), strict=True)


@pytest.mark.parametrize("content", ["1.5", "-1", "1e30"])
def test_indices_are_whole_and_from_zero(text, content):
    with pytest.raises(ValueError, match="not an index"):
        read_indices(text(content))


@pytest.mark.parametrize(
    "content", ["1,0,1", "measured\nTRUE\nFalse\ntrue", "1,0\n0,0\n1,0", ",0\n0,1\n1,0\n2,1"]
)
def test_masks(text, content):
    np.testing.assert_array_equal(read_mask(text(content)), [True, False, True], strict=True)


def test_masks_of_two_axes_and_of_other_values(text, tmp_path):
    mask = np.array([[True, False, True], [False, False, True]])
    Image.fromarray(mask).save(tmp_path / "bits.png")
    Image.fromarray(mask * np.uint8(255)).save(tmp_path / "white.png")
    for path in (text("1,0,1\n0,0,1"), tmp_path / "bits.png", tmp_path / "white.png"):
        np.testing.assert_array_equal(read_mask(path), mask, strict=True)
    with pytest.raises(ValueError, match="holds 5, but a mask holds only 0 and 1"):
        read_mask(text("0 1 5"))


def test_lists_in_array_files(tmp_path):
    io.savemat(tmp_path / "a.mat", {"angles": ANGLES, "mask": [1, 0, 1]})
    assert read_numbers(tmp_path / "a.mat").tolist() == ANGLES
    assert read_mask(tmp_path / "a.mat").tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("ranges", "expected"),
    [("8, 2:5,3", [2, 3, 4, 8]), (":2,8:", [0, 1, 8, 9]), ("::4", [0, 4, 8]), ("9:10,", [9])],
)
def test_ranges(ranges, expected):
    assert parse_ranges(ranges, 10).tolist() == expected


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        *[(junk, "not an index") for junk in ("2-5", "", "-1", "1.5", "1:2:3:4", "1 2")],
        *[(outside, "0 to 9") for outside in ("10", "5:11", "10:")],
        *[(empty, "empty range") for empty in ("5:5", "5:2", "::0")],
    ],
)
def test_faulty_ranges(ranges, message):
    with pytest.raises(ValueError, match=message):
        parse_ranges(ranges, 10)


@pytest.mark.parametrize("first", ["", "about 1"])
def test_a_spoilt_first_cell_does_not_turn_its_row_into_a_title(tmp_path, first):
    (tmp_path / "mask.csv").write_text(f"{first},0,1,1\n0,1,1,0\n1,1,1,0\n")
    with pytest.raises(ValueError, match="line 1"):
        read_mask(tmp_path / "mask.csv")
