from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airfc_lightning.errors import InputError
from airfc_lightning.files.weights import read_weight

EXPECTED = np.array([[1.5 + 2j, -0.25], [3e-3j, 4 - 1j]])


def read_text(text, encoding="utf-8"):
    Path("w.csv").write_bytes(text.encode(encoding))
    return read_weight(Path("w.csv")).numpy()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "1.5+2i,-0.25\n0.003i,4-1i\n",
        "(1.5+2j), (-0.25+0j)\r\n(3e-3j), (4-1j)\r\n\r\n",
        "1,5+2i;-0,25\n0,003i;4-i\n",
        '"1,5+2i","-0,25"\n"0,003i",4-1i',
        "entrée 1,entrée 2\n1.5 + 2i,-0.25\n3E-3I,4+-1i\n,\n",
        "My weights\n\nx1\tx2\n1.5+2j\t-.25\n0.003j\t4-1j\n",
        ",0,1\n0,(1.5+2j),(-0.25+0j)\n1,0.003j,(4-1j)\n",
        "sep=;\n# saved by hand\nname;a;b;\ny1;1.5+2i;-0.25;\ny2;0.003i;4-1i;\n",
        "1.5+2j -0.25\n0.003j 4-1j\n",
    ],
)
def test_csv_as_people_save_it(text, encoding):
    assert np.array_equal(read_text(text, encoding), EXPECTED)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,2\n3\n", "line 2"),
        ("1.O,2.O\n3,4\n", "line 1"),
        ("1,234;2\n3;4\n", "thousands"),
        ("1,234.5;2\n3;4\n", "thousands"),
        ("0,1\n0.5,0.25\n", "column numbers"),
        ("1,,2\n3,4,5\n", "not a number"),
        ("nan,nan\n1,2\n", "NaN"),
        ("a,b\n", "no row"),
        ("1,(2.5)\n3,4\n", "not a number"),
        ("#DIV/0!,2\n3,4\n", "line 1"),
        ("a,b,c\n1.5,2,\n3,4,\n", "header"),
    ],
)
def test_doubtful_csv_is_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        read_text(text)


@settings(max_examples=400)
@given(st.text('0123456789.,;+-eij() "\n\t#a\0', max_size=30))
def test_fuzzed_csv_gives_a_finite_matrix_or_a_refusal(text):
    try:
        assert np.isfinite(read_text(text)).all()
    except InputError as error:
        assert "w.csv" in str(error)
