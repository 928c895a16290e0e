"""The text readers, on files as users really save them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bpdiff
from benchmarks.fresnel_targets import Disc, Target, simulated_rows
from bpdiff.io.readers import text_table

SEEDED = settings(derandomize=True, database=None, deadline=None)
GEOMETRY = """# Rig at 20 °C
source_kind = "line"
grid_size = 16
sources = { count = 3, radius = 2, start = 90 }
receivers = [[2, 0], [0, -2], [-2, 0.5], [1, 2]]
"""
DATA = np.round(np.random.default_rng(0).standard_normal((2, 4, 3, 2)), 3) @ [1, 1j]
NAMES = ["frequency", "source", "receiver", "real", "imaginary"]
ROWS = [[(0.5, 1.25)[f], s, r, DATA[f, r, s].real, DATA[f, r, s].imag] for f, r, s in np.ndindex(DATA.shape)]
ENCODINGS = st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
LINE_ENDS = st.sampled_from(["\n", "\r\n", "\r"])


@st.composite
def savers(draw):
    """A function that writes rows under column names in one of the many ways that keep their meaning."""
    separator, exponent = draw(st.sampled_from([" ", "   ", "\t", ",", ", ", ";"])), draw(st.sampled_from("eEdD"))
    mark, quote = draw(st.sampled_from(".,")), '"' * ("," in separator)
    title = draw(st.sampled_from([[], ["Messung für µ-Wellen"], ["# run 12", "# 8 views, 9 frequencies", ""]]))
    case = draw(st.sampled_from([None, str.lower, str.upper, str.title]))
    encoding, end, last, seed = draw(ENCODINGS), draw(LINE_ENDS), draw(st.booleans()), draw(st.integers(0, 3))

    def number(value):
        text = f"{value:g}" if value == round(value) else f"{value:.6e}".replace("e", exponent)
        return quote + text.replace(".", ",") + quote if mark == "," and "." in text else text

    def save(path, names, rows):
        lines = [separator.join(map(number, row)) for row in rows]
        if seed:
            lines = np.random.default_rng(seed).permutation([*lines, lines[0], "", 4 * separator]).tolist()
        heading = [case(separator.join(names))] if case else []
        path.write_bytes((end.join([*title, *heading, *lines]) + end * last).encode(encoding))
        return path

    return save


def plain(path, rows, heading=""):
    path.write_text(heading + "".join(",".join(f"{value:.7g}" for value in row) + "\n" for row in rows))
    return path


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("text")
    (folder / "rig.toml").write_text(GEOMETRY, encoding="utf-8")
    return folder


@pytest.fixture(scope="module")
def fresnel_rows():
    return simulated_rows(Target(2001, 36, (2, 4), (Disc(10, 20, 15, 3),)), grid_size=32, noise=0.02)


@settings(SEEDED, max_examples=150)
@given(save=savers(), first=st.integers(0, 1))
def test_a_long_form_file_reads_alike_however_it_was_saved(folder, save, first):
    data, acquisition, _ = bpdiff.load_data(save(folder / "rig.csv", NAMES, np.add(ROWS, [0, first, first, 0, 0])))
    np.testing.assert_allclose(data[0], DATA, atol=1e-6)
    assert acquisition.frequencies == (0.5, 1.25) and acquisition.mask is None


@settings(SEEDED, max_examples=15)
@given(save=savers())
@pytest.mark.slow
def test_a_fresnel_file_reads_alike_however_it_was_saved(folder, fresnel_rows, save):
    expected, rig, _ = bpdiff.load_data(plain(folder / "clean.txt", fresnel_rows))
    names = ["view", "receiver", "frequency", "re_total", "im_total", "re_incident", "im_incident"]
    data, acquisition, _ = bpdiff.load_data(save(folder / "saved.exp", names, fresnel_rows))
    assert acquisition == rig
    np.testing.assert_array_equal(data, expected)


@settings(SEEDED, max_examples=30)
@given(encoding=ENCODINGS, end=LINE_ENDS, order=st.permutations(GEOMETRY.splitlines()))
def test_a_geometry_file_reads_alike_however_it_was_saved(folder, encoding, end, order):
    (folder / "saved.toml").write_bytes(end.join(order).encode(encoding))
    acquisition = bpdiff.load_data(plain(folder / "other.csv", ROWS), geometry=folder / "saved.toml")[1]
    np.testing.assert_allclose(acquisition.sources, [[0, 2], [-(3**0.5), -1], [3**0.5, -1]], atol=1e-9)
    assert acquisition.receivers[2] == (-2, 0.5) and acquisition.source_kind == "line"


@settings(SEEDED, max_examples=300)
@given(
    name=st.sampled_from(["bad.csv", "bad.toml"]), at=st.floats(0, 1), cut=st.integers(0, 9), junk=st.binary(max_size=4)
)
def test_a_damaged_file_is_read_or_refused_and_never_crashes(folder, name, at, cut, junk):
    plain(folder / "bad.csv", ROWS, ",".join(NAMES) + "\n")
    (folder / "bad.toml").write_text(GEOMETRY, encoding="utf-8")
    raw = (folder / name).read_bytes()
    (folder / name).write_bytes(raw[: int(at * len(raw))] + junk + raw[int(at * len(raw)) + cut :])
    try:
        assert np.isfinite(bpdiff.load_data(folder / "bad.csv")[0]).all()
    except bpdiff.BpdiffError as error:
        assert "bad." in str(error)


def test_columns_go_by_name_and_absent_pairs_are_unmeasured(folder, caplog):
    rows = np.array(ROWS)[1:, ::-1]
    rows[4, 0] = np.nan
    data, acquisition, _ = bpdiff.load_data(plain(folder / "rig.csv", rows, "Im,Re,RX,TX,Freq (Hz)\n"))
    mask = np.array(acquisition.mask)
    assert np.flatnonzero(~mask).tolist() == [0, 5] and "lines 6" in caplog.text and "no row" in caplog.text
    np.testing.assert_allclose(data[0], DATA * mask, atol=1e-6)


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        ("0.5,0,0,9,9\n", "line 25: it repeats .* line 1 "),
        ("0.5,0,0,9", "line 25: .* cut short"),
        ("0,5,0,0,1,5,2,5\n", "line 25: it has 8 values"),
        ("0.5,0,0,1.5,n/a\n", "line 25: 'n/a' is not a number"),
        ("0.5,3,0,1,1\n", "line 25: the source is 3, and the geometry has 3"),
        ("0.5,1.5,0,1,1\n", "line 25: the source is 1.5"),
        ("-2,0,0,1,1\n", "line 25: the frequency is -2"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(folder, extra, cause):
    path = plain(folder / "rig.csv", ROWS)
    path.write_text(path.read_text() + extra)
    with pytest.raises(bpdiff.BpdiffError, match=cause):
        bpdiff.load_data(path)


def test_quoted_cells_and_a_column_of_remarks_change_nothing(folder):
    rows = [[*NAMES, "note"], *([*row, "ok, twice" * (index % 3 < 2)] for index, row in enumerate(ROWS))]
    (folder / "rig.csv").write_text("".join(",".join(f'"{cell}"' for cell in row) + "\n" for row in rows))
    np.testing.assert_allclose(bpdiff.load_data(folder / "rig.csv")[0][0], DATA, atol=1e-6)


@pytest.mark.parametrize("separator", [",", " "])
def test_a_damaged_first_row_does_not_pass_for_a_title(folder, separator):
    text = plain(folder / "rig.csv", ROWS, "n/a,0,0,1,1\n").read_text()
    (folder / "rig.csv").write_text(text.replace(",", separator))
    with pytest.raises(bpdiff.BpdiffError, match="line 1: 'n/a'"):
        bpdiff.load_data(folder / "rig.csv")


def test_what_is_ambiguous_or_too_large_is_refused(folder, tmp_path):
    with pytest.raises(bpdiff.BpdiffError, match="from 0 or from 1"):
        bpdiff.load_data(plain(folder / "rig.csv", [[1, 1, 1, 0.5, 0.5], [1, 2, 2, 0.5, 0.5]]))
    with pytest.raises(bpdiff.BpdiffError, match="--geometry"):
        bpdiff.load_data(plain(tmp_path / "alone.csv", ROWS))
    with pytest.raises(bpdiff.BpdiffError, match="matching units"):
        bpdiff.load_data(plain(folder / "rig.csv", np.multiply(ROWS, [1e-9, 1, 1, 1, 1])))
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(text_table.MAX_TEXT_BYTES + 1)
    with pytest.raises(bpdiff.BpdiffError, match="limit for text"):
        bpdiff.load_data(tmp_path / "huge.csv")


@pytest.mark.parametrize("lost", [3, 12, 5000, 100_000])
def test_a_fresnel_file_that_is_cut_short_says_so(fresnel_rows, tmp_path, lost):
    np.savetxt(path := tmp_path / "cut.txt", fresnel_rows, ["%d", "%d", "%g", *4 * ["%.4E"]])
    text = path.read_text()[:-lost]
    path.write_text(text[: text.rindex("\n") + 1] if lost > 100 else text)
    with pytest.raises(bpdiff.BpdiffError, match=r"line \d+: .* cut short"):
        bpdiff.load_data(path)


def test_corrupt_fresnel_values_are_reported_and_left_out(fresnel_rows, tmp_path, caplog):
    clean, rig, _ = bpdiff.load_data(plain(tmp_path / "clean.txt", fresnel_rows))
    assert "corrupt" not in caplog.text
    rows = fresnel_rows.copy()
    opposite = 2 * 24  # the row that calibrates the first view
    rows[700, 3], rows[702, 3:5], rows[2001, 6], rows[opposite, 5] = 9.9, 0, np.nan, 1e9
    data, acquisition, _ = bpdiff.load_data(plain(tmp_path / "corrupt.txt", rows))
    assert "4 corrupt values, at lines 49, 701, 703, 2002" in caplog.text and acquisition.width == rig.width
    np.testing.assert_allclose(data, clean * acquisition.mask, rtol=1e-5)


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
@pytest.mark.parametrize("extra", [[], ["ok"], [7], [7, 8]])
@pytest.mark.parametrize("missing", range(5))
def test_a_missing_column_is_named(folder, missing, extra, separator):
    rows = [[*NAMES, *["gain", "run"][: len(extra)]], *([*row, *extra] for row in ROWS)]
    text = "".join(separator.join(map(str, row[:missing] + row[missing + 1 :])) + "\n" for row in rows)
    (folder / "rig.csv").write_text("Run 12\n" + text)
    with pytest.raises(bpdiff.BpdiffError, match=rf"has no column '{NAMES[missing]}'\."):
        bpdiff.load_data(folder / "rig.csv")


@pytest.mark.parametrize("units", ["Hz,-,-,V,V", "[Hz],,,,"])
def test_a_line_of_units_does_not_hide_the_names_above_it(folder, units):
    rows = np.array(ROWS)[:, [0, 1, 2, 4, 3]]
    path = plain(folder / "rig.csv", rows, f"frequency,source,receiver,imaginary,real\n{units}\n")
    np.testing.assert_allclose(bpdiff.load_data(path)[0], [DATA], rtol=1e-6)
    with pytest.raises(bpdiff.BpdiffError, match="has no column 'real'"):
        bpdiff.load_data(plain(path, rows[:, :4], f"frequency,source,receiver,imaginary\n{units[:-2]}\n"))


def test_an_empty_last_column_is_named(folder):
    with pytest.raises(bpdiff.BpdiffError, match="line 2: it has no value in the column 'imaginary'"):
        bpdiff.load_data(plain(folder / "rig.csv", np.array(ROWS)[:, :4], ",".join(NAMES) + "\n"))


def test_an_arc_without_a_radius_lies_on_the_unit_circle(tmp_path):
    (tmp_path / "rig.toml").write_text('source_kind = "line"\nsources = { count = 3 }\nreceivers = { count = 4 }')
    acquisition = bpdiff.load_data(plain(tmp_path / "rig.csv", ROWS))[1]
    np.testing.assert_allclose(acquisition.receivers, [[1, 0], [0, 1], [-1, 0], [0, -1]], atol=1e-6)


def test_two_missing_columns_are_both_named(folder):
    with pytest.raises(bpdiff.BpdiffError, match="no column 'frequency' and no 'source'"):
        bpdiff.load_data(plain(folder / "rig.csv", np.array(ROWS)[:, 2:], "RX,Re,Im\n"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sources = { count = 3, radius = 2 }", 'have a radius.* source_kind = "line".* source_kind = "plane"'),
        ("sources = { count = 3, radius = 1 }", "have a radius.* no source_kind"),
        ("sources = [[1, 0], [0, 0.7], [-1, 0]]", r"0.7 for \[0, 0.7\].* no source_kind"),
    ],
)
def test_a_geometry_file_must_tell_positions_from_directions(tmp_path, text, cause):
    (tmp_path / "rig.toml").write_text(text)
    with pytest.raises(bpdiff.BpdiffError, match=cause):
        bpdiff.load_data(plain(tmp_path / "rig.csv", ROWS))


@pytest.mark.parametrize(
    "text",
    [
        "sources = { count = 3, start = 45 }",
        "sources = [[0.7, 0.7], [0, 1], [-1, 0]]",
        'source_kind = "plane"\nsources = [[2, 2], [0, 1], [-1, 0]]',
        'source_kind = "plane"\nsources = { count = 3, start = 45, radius = 2 }',
    ],
)
def test_clear_directions_are_plane_waves(tmp_path, text):
    (tmp_path / "rig.toml").write_text(f"receivers = 4\n{text}")
    acquisition = bpdiff.load_data(plain(tmp_path / "rig.csv", ROWS))[1]
    assert acquisition.source_kind == "plane" and acquisition.sources[0] == pytest.approx((0.5**0.5, 0.5**0.5))


def polar(magnitude, unit):
    return [[*row[:3], magnitude(np.hypot(*row[3:])), unit * np.arctan2(row[4], row[3])] for row in ROWS]


IN_DECIBELS = polar(lambda modulus: 20 * np.log10(modulus), 180 / np.pi)


@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("frequency,source,receiver,magnitude (dB),phase (deg)", IN_DECIBELS),
        ("# frequency source receiver magnitude (dB) phase (deg)", IN_DECIBELS),
        ("f,tx,rx,amplitude (dBmV),phase (deg)\n# calibrated\n# by hand", IN_DECIBELS),
        ("# Tank A, run 3, 21 C, water, 2024", ROWS),
        ("# Phase 2 amplitude sweep data\n# of Monday", ROWS),
        ("freq,tx,rx,S21_dB,S21_deg", IN_DECIBELS),
        ("f,tx,rx,mag,phase\n,,,dB,°", IN_DECIBELS),
        ("frequency,source,receiver,Amplitude,Phase [rad]", polar(float, 1)),
    ],
)
def test_a_heading_says_how_the_values_are_written(folder, heading, rows):
    np.testing.assert_allclose(bpdiff.load_data(plain(folder / "rig.csv", rows, heading + "\n"))[0][0], DATA, atol=1e-5)


@pytest.mark.parametrize(
    ("heading", "cause"),
    [
        ("frequency,source,receiver,magnitude (dB),phase", r"Add \(deg\) or \(rad\)"),
        ("frequency,source,receiver,magnitude,phase (deg)", "magnitude is negative"),
        ("frequency,source,receiver,real (dB),imaginary", "units of magnitude or phase"),
        ("frequency,source,receiver,magnitude,temperature", "moduli without their phase"),
        ("# frequency source receiver magnitude in dB phase in deg", "magnitude"),
        ("Frequenz,Sender,Empfänger,Betrag,Winkel", "not understood"),
    ],
)
def test_a_heading_that_leaves_the_values_unclear_is_refused(folder, heading, cause):
    with pytest.raises(bpdiff.BpdiffError, match=cause):
        bpdiff.load_data(plain(folder / "rig.csv", IN_DECIBELS, heading + "\n"))


@pytest.mark.parametrize(("speed", "frequencies"), [(3e9, (0.5e9, 1.25e9)), (3, (0.5, 1.25))])
def test_the_headings_unit_of_frequency_holds_where_the_speed_is_by_the_second(folder, speed, frequencies):
    (folder / "unit.toml").write_text(f"wave_speed = {speed}\n{GEOMETRY}", encoding="utf-8")
    path = plain(folder / "unit.csv", ROWS, "frequency (GHz),source,receiver,real,imaginary\n")
    assert bpdiff.load_data(path)[1].frequencies == frequencies


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize("empty", [0, 5, len(ROWS) - 1])
def test_empty_cells_are_an_unmeasured_pair(folder, separator, empty):
    rows = [[*row[:3], "", ""] if at == empty else row for at, row in enumerate(ROWS)]
    (folder / "rig.csv").write_text("".join(separator.join(map(str, row)) + "\n" for row in [NAMES, *rows]))
    data, acquisition, _ = bpdiff.load_data(folder / "rig.csv")
    assert np.flatnonzero(np.logical_not(acquisition.mask)).tolist() == [empty]
    np.testing.assert_allclose(np.delete(data, empty), np.delete(DATA, empty), atol=1e-6)


@pytest.mark.parametrize(
    "text", ["", "\ufeff\r\n", "frequency,source,receiver,real,imaginary\n", "Scan of today\nf;tx;rx;re;im\n;;;;\n"]
)
def test_a_table_without_rows_is_reported_as_empty(tmp_path, text):
    (tmp_path / "scan.csv").write_text(text, encoding="utf-8")
    with pytest.raises(bpdiff.BpdiffError, match="is empty"):
        bpdiff.load_data(tmp_path / "scan.csv")


@pytest.mark.parametrize("heading", ["x [µm];Phase [°];Re", "Empfänger;Betrag;Phase [°]", "Mesure à 20 °C, n° 3"])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_the_few_symbols_of_a_heading_are_decoded_as_they_were_written(tmp_path, heading, encoding):
    text = heading + "\n2,5;1;3;0,01;-0,002" * 50
    (tmp_path / "table.csv").write_bytes(text.encode(encoding))
    assert text_table.read_text(tmp_path / "table.csv") == text


@pytest.mark.parametrize(("title", "encoding"), [("測定データ", "cp932"), ("测量数据", "gbk"), ("Измерение", "cp1251")])
def test_a_title_in_another_code_page_leaves_the_table_as_it_is(tmp_path, title, encoding):
    rows = plain(tmp_path / "plain.csv", ROWS).read_text()
    (tmp_path / "titled.csv").write_bytes(f"{title}\n{rows}".encode(encoding))
    np.testing.assert_allclose(text_table.read_table(tmp_path / "titled.csv").values, ROWS, atol=1e-6)
