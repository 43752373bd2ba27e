"""A small file that stands for a huge table is read or refused without building that table."""

import bz2
import gzip
import io
import lzma
import re
import struct
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest

from tests.data import written
from tests.data.written import (
    CELLS,
    ods,
    ods_cell,
    ods_row,
    r_frame,
    r_numbers,
    r_sequence,
    rds,
    sheet_xml,
    xlsx,
)
from torchlsdem.errors import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::torchlsdem.errors.InputWarning")

Y = [0, 1, 2, 0, 1, 2]
SMALL = {"id": r_numbers(1, 1, 1), "time": r_sequence(3), "y": r_numbers(5, 7, 6)}
MANY = 5_000_000
GROWS = "would expand to .*`max_file_size`"


@pytest.fixture
def frugally(read_text):
    """Reads, and fails if Python and NumPy took over 64 MiB for it."""

    def frugally(content, **keys):
        tracemalloc.start()
        try:
            return read_text(content, **keys).values[:, 0].tolist()
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 64 * 2**20

    return frugally


@pytest.mark.parametrize(
    "column",
    [
        r_sequence(MANY),
        r_sequence(2**40, form="compact_realseq"),
        written.r_wrapped(r_sequence(MANY)),
        written.r_deferred(r_sequence(400_000)),
    ],
    ids=["integers", "reals", "wrapped", "deferred"],
)
def test_compact_vectors_are_measured_first(frugally, column):
    with pytest.raises(InputError, match=r"MiB.*`max_file_size`"):
        frugally(rds(r_frame(id=column, time=column, y=column)))


def test_a_factors_levels_are_measured_too(frugally):
    about = {"levels": r_sequence(MANY), "class": written.r_texts("factor")}
    with pytest.raises(InputError, match=GROWS):
        frugally(rds(r_frame(**SMALL, arm=written.r_wrapped(r_sequence(3), about))))


@pytest.mark.parametrize(
    "content",
    [
        rds(r_frame(r_sequence(4 * MANY), **SMALL)),
        written.rdata(
            grid=r_sequence(4 * MANY), other=r_frame(n=r_sequence(4 * MANY)), diary=r_frame(**SMALL)
        ),
    ],
    ids=["row names", "a workspace"],
)
def test_what_the_table_does_not_need_stays_compact(frugally, content):
    assert frugally(content) == [5, 7, 6]


def test_compact_vectors_of_a_real_table(read_text):
    ids, falling = written.r_deferred(r_sequence(3, 8)), written.r_wrapped(r_sequence(3, 2, -1))
    panel = read_text(rds(r_frame(id=ids, time=r_sequence(3, form="compact_realseq"), y=falling)))
    assert panel.ids == ("8", "9", "10") and panel.values[:, 0].tolist() == [2, 1, 0]


def test_one_long_note_does_not_widen_the_others(frugally):
    notes, y = written.r_texts("x" * 50_000, *["x"] * 999), r_numbers(*range(1000))
    assert len(frugally(rds(r_frame(time=r_sequence(1000), y=y, note=notes)), id=None)) == 1000


@pytest.mark.parametrize("kind", [13, 14, 16, 19])
def test_a_false_length_in_an_r_file(frugally, kind):
    with pytest.raises(InputError, match="cannot be read"):
        frugally(rds(r_frame(id=written.ints(kind, 2**31 - 1))))


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_a_stream_is_not_unpacked_to_its_end(frugally, packer):
    with pytest.raises(InputError, match=GROWS):
        frugally(packer.compress(bytes(2**22)) * 20)


@pytest.mark.parametrize(
    "content",
    [gzip.compress(b"id,time,y\n" + b"\n" * 2_000_000), b"id,time,y" + b"," * 5000 + b"\n1,1,1" * 2000],
    ids=["empty lines", "a wide header"],
)
def test_text_that_is_mostly_nothing(frugally, content):
    with pytest.raises(InputError, match=GROWS):
        frugally(content)


def test_raising_the_limit_vouches_for_a_file(read_text):
    content = gzip.compress(b"id,time,y\n1,0,4\n" + b"\n" * 1_100_000)
    assert read_text(content, max_file_size=300).values.item() == 4


@pytest.mark.parametrize(
    "place, name", [((1048576, 26), "Z1048576"), ((1048576, 16384), "XFD1048576"), ((900, 16384), "XFD900")]
)
@pytest.mark.parametrize(
    "respell",
    [
        lambda xml: xml,
        lambda xml: re.sub("<(/?)", r"<\1x:", xml),
        lambda xml: re.sub(r'<c r="(\w+)"', r"<c s='0' r='\1'", xml),
        lambda xml: re.sub(r' r="[ABC]\d"', "", xml),
    ],
    ids=["plain", "prefixed", "reordered", "no places"],
)
def test_an_xlsx_sheet_with_a_stray_cell_is_read(frugally, place, name, respell):
    with pytest.warns(InputWarning, match=f"'S0' reaches as far as the cell {name},"):
        assert frugally(xlsx(respell(sheet_xml(CELLS | {place: "x"})))) == Y


def test_stray_cells_on_other_sheets_and_false_counts_do_no_harm(frugally):
    table = sheet_xml(CELLS, before='<dimension ref="A1:XFD1048576"/>')
    strings = '<sst count="4000000000" uniqueCount="4000000000"><si><t>a</t></si></sst>'
    assert frugally(xlsx(*[sheet_xml({(1, 1): 1, (1048576, 20): 2})] * 3, table, strings=strings)) == Y


def test_a_sheet_that_is_drawn_together_keeps_its_far_rows_its_merges_and_its_row_numbers(read_text):
    far = {
        (700_000, 1): 2,
        (700_000, 2): 0,
        (700_000, 3): 8,
        (700_002, 2): 1,
        (700_002, 3): 9,
        (3, 9000): "x",
    }
    merged = '<mergeCells><mergeCell ref="A700000:A700002"/></mergeCells>'
    with pytest.warns(InputWarning, match="MHD3"):
        panel = read_text(xlsx(sheet_xml(CELLS | far, after=merged)))
    assert panel.ids == ("1", "2") and panel.values[:, 0].tolist() == [*Y, 8, 9]
    with pytest.raises(InputError, match="row 700002, column 'y'"), pytest.warns(InputWarning):
        read_text(xlsx(sheet_xml(CELLS | far | {(700_002, 3): "nine"}, after=merged)))


def test_cells_along_a_diagonal(frugally):
    with pytest.raises(InputError, match="would expand .*the cell DKJ3000"):
        frugally(xlsx(sheet_xml({(k, k): 1 for k in range(1, 3001)})))


def test_a_long_shared_string_in_every_cell(frugally):
    rows = '<row><c t="s"><v>0</v></c></row>' * 3000
    strings = f"<sst><si><t>{'x' * 30_000}</t></si></sst>"
    with pytest.raises(InputError, match=GROWS):
        frugally(xlsx(f"<worksheet><sheetData>{rows}</sheetData></worksheet>", strings=strings))


def far_in_ods(row, column):
    return ods_row(ods_cell(), row - 8) + ods_row(ods_cell(times=column - 1) + ods_cell("x"))


@pytest.mark.parametrize(
    "content, message",
    [
        (ods(far_in_ods(1048576, 26)), "'S0' reaches as far as the cell Z1048576"),
        (ods("", far_in_ods(1048576, 16384)), "'S1' reaches as far as the cell XFD1048576"),
        (ods(*[far_in_ods(100_000, 26)] * 4), "the cell Z100000"),
        (ods(ods_row(ods_cell(1, 1000), 10_000)), "would expand .*the cell ALL10007"),
        (ods(ods_row(ods_cell('<text:s text:c="100000000"/>'))), GROWS),
        (written.xls(CELLS | {(65536, 256): "x"}), "'S0' reaches as far as the cell IV65536"),
        (written.xls(CELLS, (2**32 - 1, 2**16 - 1)), "declares rows 0 to 4,294,967,295"),
        (written.xlsb(CELLS | {(1048576, 26): "x"}), "the cell Z1048576"),
    ],
    ids=["ods", "ods corner", "ods sheets", "ods repeats", "ods spaces", "xls", "xls dimensions", "xlsb"],
)
def test_other_workbooks_are_refused_by_the_cell(frugally, content, message):
    with pytest.raises(InputError, match=message):
        frugally(content)


@pytest.mark.parametrize(
    "content",
    [
        ods(ods_row(ods_cell(times=16384), 1048569)),
        ods(far_in_ods(2000, 26)),
        written.xls(CELLS | {(2000, 26): "x"}, (65536, 256)),
        written.xlsb(CELLS | {(2000, 26): "x"}),
    ],
    ids=["ods to its last row", "ods", "xls", "xlsb"],
)
def test_empty_cells_and_near_strays_are_harmless(frugally, content):
    assert frugally(content) == Y


def parquet(**columns):
    pyarrow.parquet.write_table(pyarrow.table(columns), file := io.BytesIO(), store_schema=False)
    return file.getvalue()


def test_parquet_of_constants_long_text_or_long_lists(frugally):
    constant = np.zeros(2_000_000, dtype=np.int8)
    few = {name: np.arange(2000) for name in ("id", "time", "y")}
    note = pyarrow.DictionaryArray.from_arrays(constant[:2000], ["x" * 50_000])
    lists = pyarrow.ListArray.from_arrays([0, MANY], np.zeros(MANY, dtype=np.int8))
    for columns in (dict.fromkeys(few, constant), few | {"note": note}, {"y": lists}):
        with pytest.raises(InputError, match=GROWS):
            frugally(parquet(**columns))


@pytest.mark.parametrize("rows", [10_000_000, 2**29, -1])
def test_a_statistics_packages_count_of_rows(read_text, tmp_path, rows):
    table = pd.DataFrame(written.TABLE[1:], columns=written.TABLE[0])
    pyreadstat.write_sav(table, tmp_path / "a.sav")
    spss = bytearray((tmp_path / "a.sav").read_bytes())
    struct.pack_into("<i", spss, 80, rows)
    if rows < 0:  # SPSS may leave it open.
        assert read_text(bytes(spss)).values[:, 0].tolist() == Y
        return
    pyreadstat.write_dta(table, tmp_path / "a.dta")
    stata = bytearray((tmp_path / "a.dta").read_bytes())
    struct.pack_into("<i", stata, stata.index(b"<N>") + 3, rows)
    for content in (spss, stata):
        with pytest.raises(InputError, match="MiB.*damaged"):
            read_text(bytes(content))


def test_rows_that_no_header_counts_are_read_only_to_the_limit(read_text, tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"id": 1, "time": range(9000), "y": 1}), tmp_path / "a", compress=True)
    content = bytearray((tmp_path / "a").read_bytes())
    struct.pack_into("<i", content, 80, -1)
    with pytest.raises(InputError, match="past the limit of 0.1 MiB"):
        read_text(bytes(content), max_file_size=0.1)
