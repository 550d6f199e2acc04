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


@pytest.mark.parametrize(
    "text",
    [
        '"","V1","V2"\n"1",0.5,-1\n"2",2.5,3\n',
        '"";"V1";"V2"\n"1";0,5;-1\n"2";2,5;3\n',
        '"V1","V2"\n"1",0.5,-1\n"2",2.5,3\n',
        '"V 1" "V 2"\n"1" 0.5 -1\n"2" 2.5 3\n',
        '"1" "2"\n"1" 0.5 -1\n"2" 2.5 3\n',
        '"1" 0.5 -1\n"2" 2.5 3\n',
        "V1 V2\n1 0.5 -1\n2 2.5 3\n",
        "0,1\n0,0.5,-1\n1,2.5,3\n",
        ",3,7\n0,0.5,-1\n1,2.5,3\n",
        "Layer 1\n,0,1\n0,0.5,-1\n1,2.5,3\n",
    ],
)
def test_marked_row_numbers_are_left_out_without_a_warning(text, caplog):
    assert read_text(text).tolist() == [[0.5, -1], [2.5, 3]]
    assert not [record for record in caplog.records if record.levelname == "WARNING"]


@pytest.mark.parametrize(
    ("text", "dropped"),
    [
        ("neuron,a,b\n0,0.5,-1\n1,2.5,3\n", "neuron"),
        ("neuron,0,1\n0,0.5,-1\n1,2.5,3\n", "neuron"),
        (",Unnamed: 0,a,b\n0,0,0.5,-1\n1,1,2.5,3\n", "Unnamed: 0"),
        (",a,b\n7,0.5,-1\n4,2.5,3\n", "without a name"),
        ('"a" "b"\n"7" 0.5 -1\n"4" 2.5 3\n', "without a name"),
        ("```\nV1,V2\n1.0,0.5,-1\n2.0,2.5,3\n```\n", "without a name"),
        ("0.5,-1,\n2.5,3,\n", "empty last column"),
        ("0.5\t-1\t\n2.5\t3\t\n", "empty last column"),
        (",,0.5,-1\n,,2.5,3\n", "empty first column"),
        ("0.5,-1\n,\n2.5,3\n", "line 2"),
    ],
)
def test_what_could_have_been_weights_is_left_out_with_a_warning(text, dropped, caplog):
    assert read_text(text).tolist() == [[0.5, -1], [2.5, 3]]
    assert dropped in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2\n12,-7,100\n",
        "1,5\n2,-7\n3,4\n",
        "0.0,0.5\n1.0,0.25\n2.0,0.1\n",
        "4,0.5\n0,0.25\n9,0.1\n",
        "0\n0.5\n0.25\n",
    ],
)
def test_weights_that_resemble_numbering_are_kept_with_a_warning(text, caplog):
    assert np.array_equal(read_text(text), np.loadtxt("w.csv", delimiter=",", ndmin=2))
    assert "read as weights" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "{0},0.5\n{1},2.5\n",
        "a,b\n{0},0.5\n{1},2.5\n",
        "Title\n{0},{1}\n0.5,2.5\n",
        "layer,{0},{1}\ny1,0.5,2.5\n",
    ],
)
def test_unmarked_numbering_is_refused_with_a_way_out_that_works(text):
    with pytest.raises(InputError, match=r"numbers or weights.*0\.0, 1\.0"):
        read_text(text.format(0, 1))
    assert sorted(read_text(text.format(0.0, 1.0)).real.flat) == [0, 0.5, 1, 2.5]
