import random
import zipfile

import openpyxl
import pytest

import gpvoc
from gpvoc.tables import cells, files, workbook
from gpvoc.tables.table import Format, read_table

CLEAN = "solvent,heat,yield\nwater,20,1.5\néther,20,1200.25\nwater,35,-3\néther,35,0.125\n"
DESIGNS = [("water", 20), ("éther", 20), ("water", 35), ("éther", 35)]
OUTCOMES = [1.5, 1200.25, -3, 0.125]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, **form):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, "yield", columns, Format(**form))

    return read


SAVED = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": EUROPEAN,
    "points for thousands": "sep=;\n" + EUROPEAN.replace("1200", "1.200"),
    "commas for thousands": CLEAN.replace("1200.25", '"1,200.25"'),
    "title": "Yield\nRun 4, yield\n\n" + CLEAN,
    "empty rows and columns": "," + CLEAN.replace("\n", ",,\n,,,\n\n,"),
    "spaces": CLEAN.replace(",", "\xa0 ,  "),
    "header case": CLEAN.replace("yield", "YIELD"),
    "decomposed accents": CLEAN.replace("é", "e\u0301", 1),
    "typographic minus": CLEAN.replace("-", "−"),
    "repeated header": CLEAN + "solvent,heat,yield\n",
}


@pytest.mark.parametrize("name", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(read, name):
    table = read(SAVED[name])
    assert (table.names, table.designs, table.outcomes) == (["solvent", "heat"], DESIGNS, OUTCOMES)


def test_a_workbook_reads_like_text(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in (["Results"], [], [None, "solvent", "heat", "Yield "]):
        sheet.append(row)
    for design, outcome in zip(DESIGNS, [1.5, "1200,25", -3, 0.125], strict=True):
        sheet.append([None, *design, outcome])
    book.save(tmp_path / "book.xlsx")
    table = read_table(tmp_path / "book.xlsx", "yield", None, Format())
    assert (table.designs, table.outcomes) == (DESIGNS, OUTCOMES)


def test_rows_without_an_outcome_are_counted(read):
    table = read(CLEAN + "water,50,\nwater,60,N/A\nwater\n")
    assert (table.outcomes, table.skipped) == (OUTCOMES, [6, 7, 8])
    assert "3 rows have no outcome" in table.notes[0]


def test_letter_case_is_merged_with_a_note_unless_it_matters(read):
    text = "ring,yield\ngas,1\ngas,2\nGAS,3\nC1CCCCC1,4\nc1ccccc1,5\nCo,1\nCO,1\n"
    assert read(text).choices() == {"ring": ["C1CCCCC1", "CO", "Co", "c1ccccc1", "gas"]}
    assert "row 4 has 'GAS' for 'ring', taken as 'gas'" in read(text).notes[0]
    assert len(read(text, match_case=True).choices()["ring"]) == 6


@pytest.mark.parametrize(("outcomes", "options"), [((7, 8, 9), 2), ((1.5, 2.5, 3.5), 1)])
def test_spellings_that_recur_are_apart_if_their_outcomes_are(read, outcomes, options):
    rows = [f"abc,{y}" for y in (1, 2, 3)] + [f"Abc,{y}" for y in outcomes]
    assert len(read("\n".join(["gene,yield", *rows])).choices()["gene"]) == options


def test_a_row_number_is_left_out_and_columns_can_be_chosen(read):
    text = "entry,heat,yield\n" + "".join(f"{i},{i % 3},1\n" for i in range(9))
    assert (read(text).names, "'entry' (ids)" in read(text).notes[0]) == (["heat"], True)
    assert read(text, ["entry", "heat"]).names == ["entry", "heat"]
    assert (read(text, ["HEAT"]).names, read(text, ["heat"]).notes) == (["heat"], [])
    assert read(text, ["heat"], categorical=["heat"]).choices() == {"heat": ["0", "1", "2"]}


@pytest.mark.parametrize(("stride", "counts"), [(1, True), (5, False)])
def test_distinct_batches_are_serial_numbers_only_if_they_rise(read, stride, counts):
    rows = "".join(f"{16 + 7 * (i * stride % 12)},{i % 3},1\n" for i in range(12))
    assert ("'batch' (ids)" in "".join(read("batch,heat,yield\n" + rows).notes)) == counts


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        (["вода", "спирт", "ацетон"], "cp1251"),
        (["żółty", "łódź", "woda"], "cp1250"),
        (["20 °C", "5 µL", "Öl"], "cp1252"),
        (["νερό", "αιθανόλη", "ακετόνη"], "cp1253"),
        (["エタノールと水", "アセトンの溶液", "メタノールのみ"], "cp932"),
        (["乙醇", "丙酮", "甲苯溶剂"], "gbk"),
    ],
)
def test_a_code_page_is_detected_and_named(read, words, encoding):
    table = read(
        ("solvent,yield\n" + "".join(f"{word},1\n" for word in words * 2)).encode(encoding)
    )
    assert table.choices() == {"solvent": sorted(words)}
    assert "name its encoding" in table.notes[0]


@pytest.mark.parametrize("name", ["solvent", "MZ", "ID3", "<meta charset=cp1251>"])
def test_utf8_is_read_as_utf8_however_little_of_it_there_is(read, name):
    rng = random.Random(0)
    for _ in range(25):
        word = "".join(rng.choices("aé°ñ水вÖ±łν", k=rng.randint(1, 3)))
        table = read(f"{name},yield\n{word},1\n")
        assert (table.designs, table.notes) == ([(word,)], [])


def test_an_accent_far_down_a_file_is_read(read):
    assert read("solvent,yield\n" + "water,1\n" * 30_000 + "éther,2\n").designs[-1] == ("éther",)


def test_options_settle_what_is_ambiguous(read):
    assert read("x;yield\n1;1.234\n", decimal=",").outcomes == [1234]
    assert read("x,yield\nвода,1\n".encode("cp1251"), encoding="cp1251").designs == [("вода",)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("35,-3", "hot,-3"), "row 4 has 'hot' for 'heat', which is not a number"),
        (CLEAN.replace("-3", "inf"), "row 4 has 'inf' for 'yield', which is not a number"),
        (CLEAN.replace("35,-3", ",-3"), "row 4 has '' for 'heat'"),
        (CLEAN.replace("1.5", "1,5"), "row 2 has 4 cells"),
        (CLEAN.replace("1.5", '"1,5"'), "row 2 has '1,5' for 'yield', but the decimal mark is '.'"),
        (CLEAN.replace("-3", "3%"), "row 4 .* percent"),
        (CLEAN.replace("water,35", '"water,35'), "row 4 cannot be read: a quotation mark"),
        ("x;yield\n1;1.234\n", "row 2 .* may be a decimal or thousands"),
        ("x\tyield\n1\t1,234\n", "row 2 .* may be a decimal or thousands"),
        (CLEAN.replace("heat", "solvent"), "'solvent' 2 times"),
        (CLEAN.replace("yield", "mass"), r"no header row has the column 'yield'.*'mass'"),
        ("x,yield\n", "no row has an outcome"),
        ("", "the file is empty"),
        (b"PK\x03\x04 broken", "not a readable .xlsx"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(1, 99)), "not a text table"),
        ("note,yield\n" + "".join(f"n{i},1\n" for i in range(300)), "limit of 200 different texts"),
    ],
)
def test_a_fault_is_named_with_its_row(read, content, message):
    with pytest.raises(gpvoc.DataError, match=message):
        read(content)


def test_limits_are_enforced(read, monkeypatch, tmp_path):
    with pytest.raises(gpvoc.DataError, match="limit of 32 MiB"):
        read(b"x" * (files.MAX_BYTES + 1))
    monkeypatch.setattr(cells, "MAX_CELLS", 1000)
    with pytest.raises(gpvoc.DataError, match="limit of 1,000 cells"):
        read("x,yield\n" + "1,2\n" * 600)
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 2**20)
    with zipfile.ZipFile(tmp_path / "bomb.xlsx", "w", zipfile.ZIP_DEFLATED) as bomb:
        bomb.writestr("sheet.xml", bytes(2**21))
    with pytest.raises(gpvoc.DataError, match="unpacks past the limit"):
        read((tmp_path / "bomb.xlsx").read_bytes())


def test_no_column_vanishes_in_silence_and_spellings_of_one_text_are_one(tmp_path):
    (tmp_path / "t.csv").write_text("oven,kelvin,y\ngas,,1\ngas,,2\nｇａｓ,,3\nGas.,,4\n", "utf-8")
    table = read_table(tmp_path / "t.csv", "y", None, Format())
    assert table.choices() == {"oven": ["gas"]}
    assert "'kelvin' is empty" in table.notes[0]
    assert len(table.notes) == 3


def test_units_in_cells_and_a_total_are_pointed_out(tmp_path):
    rows = "oven,time,y\ngas,5 min,1\ngas,10 min,2\ngas,20 min,4\nTotal,35 min,7\n"
    (tmp_path / "t.csv").write_text(rows)
    total, units = read_table(tmp_path / "t.csv", "y", None, Format()).notes
    assert "row 5 sums up" in total
    assert "'time' has numbers with a unit" in units
