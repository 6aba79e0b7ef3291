"""The examples' CSV reader."""

import re

import numpy as np
import pytest

from examples import logs

LOG = "t,north,note\n0.5,-1.25,a\n1,,b\n2,1234.5,c\n"
SAVED_AS = {
    "plain": LOG.encode(),
    "byte-order mark": LOG.encode("utf-8-sig"),
    "UTF-16": LOG.encode("utf-16"),
    "UTF-16 with no mark": LOG.encode("utf-16-be"),
    "code page": LOG.replace(",a", ",\N{DEGREE SIGN}").encode("cp1252"),
    "Windows line ends": LOG.replace("\n", "\r\n").encode(),
    "tabs": LOG.replace(",", "\t").encode(),
    "semicolons and decimal commas": LOG.replace(",", ";").replace(".", ",").encode(),
    "quoted decimal commas": b't,north\n"0,5","-1,25"\n1,NA\n2,"1.234,5"\n',
    "thousands separators": LOG.replace("1234.5", '"1,234.5"').encode(),
    "title and padded names": b"My drive\n\n North , T \n-1.25, 0.5\n, 1\n1234.5, 2\n",
    "blank, repeated and unordered rows": b"t,north\n2,1234.5\n,\n1\n\n0.5,-1.25\n1,\n2,1234.5\n",
    "two logs joined": (LOG + LOG).encode(),
}


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_a_log_reads_the_same_however_it_was_saved(content, tmp_path):
    path = tmp_path / "log.csv"
    path.write_bytes(content)
    np.testing.assert_array_equal(logs.read(path, "north"), [[0.5, 1, 2], [-1.25, np.nan, 1234.5]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "No such file"),
        ("", "no line names the columns t, north"),
        ("t,east\n0,1\n", "no line names the columns t, north. It starts with 't,east'"),
        ("t,north,north\n0,1,2\n", "line 1 names the column 'north' twice"),
        ("t,north\n", "there are no samples"),
        ("t,north\n0,1\n1,2 m\n2,x\n", "line 3, column 'north': '2 m' is not a number"),
        ("t,north\n0,\n1,\n", "column 'north' has no values"),
        ("t,north\n0,inf\n", "line 2, column 'north': 'inf' is not a number"),
        ("t;north\n0,5;1,5\n1;2.5\n", "line 3, column 'north': '2.5' is not a number like 1,5"),
        ("t;north\n0;1,234\n", "line 2, column 'north': '1,234' may have a decimal comma"),
        ("t,north\n0,5,1,25\n", "line 2 has 4 cells under 2 column names"),
        ("t,north\n,1\n", "line 2, column 't': the time is missing"),
        ("t,north\n0,1\n0,2\n", "line 3, column 't': 0.0 is also the time of line 2"),
    ],
)
def test_a_bad_log_is_refused_with_the_place_and_the_cause(content, message, tmp_path):
    path = tmp_path / "log.csv"
    if content is not None:
        path.write_text(content)
    with pytest.raises(logs.LogError, match=re.escape(f"log.csv: {message}")):
        logs.read(path, "north")
