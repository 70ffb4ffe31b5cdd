import gzip
import io
import json
import pickle
import zipfile
import zlib
from base64 import b64encode
from contextlib import suppress
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from ibm_quantum_schemas.common.tensor import CompressedTensorModel, TensorModel
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, SamplerPubResult
from qiskit_ibm_runtime import RuntimeEncoder

import qhl
from qhl.files import data as data_module
from qhl.files import sampler_results
from qhl.files.experiment_file import parse_experiment
from qhl.files.tables import parse_table, records_text
from tests.helpers import columns

CLEAN = """probe,qubit,time,z,shots
X0+ Z1-,0,0.5,-0.25,1000
X0+ Z1-,1,1.5,0.125,1000
Y0- Z1+,0,1.5,0.001,20000
"""
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines()


def assert_clean(records):
    found = columns(records)
    assert found["probe"].tolist() == ["X0+ Z1-", "X0+ Z1-", "Y0- Z1+"]
    numbers = [found[name].tolist() for name in ("qubit", "time", "z", "shots")]
    assert numbers == [[0, 1, 0], [0.5, 1.5, 1.5], [-0.25, 0.125, 0.001], [1000, 1000, 20000]]


def read(tmp_path, content, name="data.csv", experiment=None):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return qhl.read_data(tmp_path / name, experiment)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        ("Messung µs März\n" + CLEAN).encode("cp1252"),
        gzip.compress(CLEAN.encode()),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , ").lower(),
        CLEAN.upper().replace("TIME", "Time (µs)"),
        CLEAN.replace("-", "−").replace(" ", "\u00a0"),
        CLEAN.replace("\n", "\n\n,,,,\n"),
        CLEAN.replace("20000", '"20,000"').replace("0.001", "1E-3").replace("0.5", "+.5"),
        GERMAN,
        "sep=;\n" + GERMAN.replace("20000", "20.000").replace("1000", "1 000"),
        "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines()),
        "Run 7: probe, qubit and time of each record\n\n" + CLEAN,
        "# made by a script\n# " + CLEAN + "# the end\n",
        "\n".join(["," + HEADER, *(f"{index},{row}" for index, row in enumerate(ROWS))]),
        "\n".join([HEADER, *(f'"{index}",{row}' for index, row in enumerate(ROWS))]),
        "\n".join([HEADER, ROWS[0], HEADER, *ROWS[1:]]),
    ],
    ids=lambda _: "",
)
def test_tables_as_people_save_them(content, tmp_path):
    assert_clean(read(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows"),
        (CLEAN.replace("time", "tme"), "lacks the column 'time'"),
        (CLEAN.replace("shots", "Z"), "'z' is there twice"),
        (CLEAN.replace("0.125", "nan"), "row 3: z 'nan' is not a finite number"),
        (CLEAN.replace("0.125", ""), "row 3: z is empty"),
        (CLEAN.replace("0.125", "1e999"), "row 3: z must be a finite"),
        (CLEAN.replace("0.125", "0,125"), "row 3: has 6 cells"),
        (GERMAN.replace("0,5", "0.5").replace("1,5", "1.500"), "row 3: time '1.500' is ambiguous"),
        (CLEAN.replace(",1,", ",2,"), "row 3: qubit must be one of"),
        (CLEAN.replace("Y0- Z1+", "Y0-"), "row 4: the probe 'Y0-' gives no state for qubit 1"),
        (CLEAN.replace("Y0- Z1+", "01"), "row 4: '01' is not a probe"),
        (CLEAN.replace("0.5", "-0.5"), "row 2: time must be"),
        (CLEAN + "total,,,-0.124,", "row 5"),
        (ROWS[0] + "\n" + CLEAN, "row 1: holds data"),
        (b"\x89PNG\r\n\x1a\n\0\0\1" + bytes(range(1, 256)), "not a text file"),
    ],
    ids=range(16),
)
def test_a_wrong_table_names_its_row_and_cause(content, message, tmp_path):
    with pytest.raises(qhl.InputError, match=message):
        read(tmp_path, content)


def test_what_is_skipped_is_said(tmp_path, caplog):
    read(tmp_path, CLEAN.replace("shots", "shot") + "#X0+ Z1-,0,2.5,0.1,1000\n")
    assert "did you mean 'shots'" in caplog.text
    assert "Skipped 1 comment" in caplog.text


def workbook(*sheets):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["notes"])
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


def test_workbooks_frames_and_columns(tmp_path):
    frame = pd.read_csv(io.StringIO(CLEAN))
    rows = [
        ["A title"],
        [],
        [None, *frame.columns],
        *([None, *row] for row in frame.values.tolist()),
    ]
    assert_clean(read(tmp_path, workbook(rows), "data.xlsx"))
    with pytest.raises(qhl.InputError, match="all hold records"):
        read(tmp_path, workbook(rows, rows), "data.xlsx")
    indexed = frame.rename(columns=str.upper).set_index("PROBE")
    for source in (frame, indexed, frame.to_dict("list"), frame.to_records(index=False)):
        assert_clean(qhl.read_data(source))


@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=5))
def test_records_survive_their_own_table(values):
    records = qhl.Records.from_columns(probe="X0+", qubit=0, time=np.abs(values), z=values)
    again = parse_table(records_text(records))
    assert (again.z.tolist(), again.time.tolist()) == (values, np.abs(values).tolist())


TOML = """qubits = 2
[hamiltonian]
"Y0 Y1" = 0.5
"X0" = "1 - t"
[learn]
noise = true
[time]
duration = 3.0
steps = 5
evolution = "trotter2"
[measurement]
gamma = 0.25
"""


@pytest.mark.parametrize(
    "content",
    [
        TOML.encode("utf-16"),
        TOML.encode("utf-8-sig").replace(b"\n", b"\r\n"),
        ("# Dauer in µs\n" + TOML).encode("cp1252"),
        "My experiment\n\n" + TOML,
        TOML.replace("0.", "0,").replace("3.0", "3,0"),
        TOML.replace("0.", ".").replace("3.0", "3."),
        TOML.replace('"Y0 Y1"', "y0  y1").replace('"trotter2"', "Trotter2"),
        TOML.replace("true", "True").replace("[time]", "[ Time ]").replace("gamma", "GAMMA"),
        TOML.replace('"X0"', "“X0”").replace(" = ", "\u00a0= "),
    ],
    ids=range(9),
)
def test_experiment_files_as_people_type_them(content, tmp_path):
    (tmp_path / "e.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    assert qhl.read_experiment(tmp_path / "e.toml") == parse_experiment(TOML)


@pytest.mark.parametrize(
    ("addition", "message"),
    [
        ("[run]\nshots = 1,000", "line 14.*thousands"),
        ("x = " + "[" * 9999, "nests"),
        ("a" + ".a" * 9999 + " = 1", "nests"),
    ],
    ids=range(3),
)
def test_an_ambiguous_or_absurd_experiment_file_is_refused(addition, message):
    with pytest.raises(qhl.InputError, match=message):
        parse_experiment(TOML + addition)


MADE = qhl.Experiment(2, {"X0": 1}, duration=1, steps=5, gamma=1, probes=["X0+ Z1-", "Y0- Z1+"])
BITS = np.random.default_rng(0).integers(2, size=(2, 30, 10)).astype(bool)
ARRAYS = [BitArray.from_bool_array(bits, order="little") for bits in BITS]
UNUSED = BitArray.from_bool_array(np.zeros((30, 10), bool))


def primitive_result(probes=MADE.probes):
    return PrimitiveResult(
        [
            SamplerPubResult(DataBin(c=UNUSED, meas=array), {"circuit_metadata": {"probe": probe}})
            for array, probe in zip(ARRAYS, probes, strict=True)
        ]
    )


def executor_form(model):
    item = {"results": {"rec": model.from_numpy(BITS).model_dump()}, "metadata": {}}
    return json.dumps({"schema_version": "v2.0", "data": [item]})


def sample_list(array):
    return {"samples": [hex(int(bits, 2)) for bits in array.get_bitstrings()], "num_bits": 10}


FORMS = [
    json.dumps(primitive_result(), cls=RuntimeEncoder),
    json.dumps(
        {"results": [{"data": {"c": sample_list(UNUSED), "m": sample_list(a)}} for a in ARRAYS]}
    ),
    executor_form(CompressedTensorModel),
    executor_form(TensorModel),
    json.dumps([array.get_counts() for array in ARRAYS]),
]


def assert_same_shots(shots):
    for probe in range(2):
        found = shots.bits(probe).reshape(30, 10).astype(bool)
        assert sorted(found.tolist()) == sorted(BITS[probe].tolist())
    assert shots.probes == MADE.probes


@pytest.mark.parametrize("text", FORMS, ids=range(5))
def test_every_json_form_gives_the_same_shots(text, tmp_path):
    assert_same_shots(read(tmp_path, text, "job-result.json", MADE))
    with pytest.raises(qhl.InputError, match="cut off"):
        read(tmp_path, text[:-20], "job-result.json", MADE)
    with pytest.raises(qhl.InputError, match="12"):
        read(tmp_path, text, "job-result.json", replace(MADE, steps=6))
    with pytest.raises(qhl.InputError, match="holds 2 circuits, but the experiment has 1"):
        read(tmp_path, text, "job-result.json", replace(MADE, probes=MADE.probes[:1]))


def test_results_counts_and_arrays_in_python():
    for source in (primitive_result(), [a.get_counts() for a in ARRAYS], BITS.reshape(2, 30, 5, 2)):
        assert_same_shots(qhl.read_data(source, MADE))
    with pytest.raises(qhl.InputError, match=r"check \[probes\]"):
        qhl.read_data(primitive_result(MADE.probes[::-1]), MADE)


def test_pickles_are_never_loaded(tmp_path, monkeypatch):
    np.savez(
        tmp_path / "s.npz", bits=BITS.reshape(2, 30, 5, 2), probes=np.array(MADE.probes, object)
    )
    monkeypatch.setattr(pickle, "load", pytest.fail)
    with pytest.raises(qhl.InputError, match="pickled"):
        qhl.read_data(tmp_path / "s.npz")


def zipped(name, content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def test_files_that_would_unpack_past_the_limits_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(data_module, "MAX_BYTES", 2**20)
    monkeypatch.setattr(sampler_results, "MAX_UNPACKED", 2**20)
    header, zeros = io.BytesIO(), bytes(2**23)
    np.lib.format.write_array_header_1_0(
        header, {"descr": "|u1", "fortran_order": False, "shape": (10**6,) * 2}
    )
    tensor = {
        "dtype": "bool",
        "shape": [2, 30, 10],
        "data": b64encode(zlib.compress(zeros)).decode(),
    }
    for name, content in {
        "a.csv.gz": gzip.compress(zeros),
        "a.npz": zipped("bits.npy", header.getvalue()),
        "a.xlsx": zipped("xl/sharedStrings.xml", zeros),
        "a.json": json.dumps({"schema_version": 2, "data": [{"results": {"rec": tensor}}]}),
        "b.json": "[" * 100_000,
    }.items():
        with pytest.raises(qhl.InputError, match=r"limit|unpacks to more|nests"):
            read(tmp_path, content, name, MADE)


@st.composite
def damaged(draw, content):
    content = bytearray(content)
    pieces = st.sampled_from(
        [b"", b'"', b",", b"\n", b"[", b"-", b"9" * 30, b"=", b"null", b"\xff"]
    )
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(content)))
        content[at : at + draw(st.integers(0, 6))] = draw(pieces | st.binary(max_size=3))
    return bytes(content)


def npz():
    buffer = io.BytesIO()
    np.savez(buffer, bits=BITS.reshape(2, 30, 5, 2)[:, :2], probes=MADE.probes)
    return buffer.getvalue()


SAMPLES = {"csv": CLEAN.encode(), "txt": GERMAN.encode(), "npz": npz(), "toml": TOML.encode()}
SAMPLES |= {f"{index}.json": text.encode() for index, text in enumerate(FORMS)}
SAMPLES["xlsx"] = workbook([HEADER.split(","), ROWS[0].split(",")])


@pytest.mark.parametrize("kind", SAMPLES)
@given(data=st.data())
def test_a_damaged_file_is_read_or_refused_and_never_crashes(kind, data, tmp_path_factory):
    path = tmp_path_factory.getbasetemp() / f"fuzz.{kind}"
    path.write_bytes(data.draw(damaged(SAMPLES[kind])))
    with suppress(qhl.InputError):
        found = qhl.read_experiment(path) if kind == "toml" else qhl.read_data(path, MADE)
        assert isinstance(found, qhl.Experiment | qhl.Shots) or np.isfinite(found.z).all()
