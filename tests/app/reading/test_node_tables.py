"""CSV files of nodes, as people save them."""

import pytest

from app.reading import read_system
from solver.errors import Invalid, TooLarge, Unreadable

CLEAN = "name,service_rate,mttf,mttr\nMünchen,1250.5,599400,600\nb,80,,\n"
SAME = {
    "mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "semicolons": "sep=;\nname;service_rate;mttf;mttr\nMünchen;1.250,5;599.400;600\nb;80;;\n",
    "spaced thousands": "name;service_rate;mttf;mttr\nMünchen;1\u202f250,5;599 400;600\nb;80;-;n/a\n",
    "quoted thousands": 'name,service_rate,mttf,mttr\n"München" ,"1,250.5","599,400",600\nb,80,never,\n',
    "titles": '[Our "pool"]\nServer, list\n\n'
    + CLEAN.replace("\nb", "\n,,,\n# spare,1\nb")
    + "Total,1330.5\n",
    "joined files": CLEAN.replace("\nb", "\n\ufeffname,service_rate,mttf,mttr\nb"),
    "units": 'Server,Service Rate (req/min),MTBF [h],"MTTR\n(min)"\nMünchen,75030,166.5,10\nb,80/s,,\n',
    "run together": "hostName,serviceRate,mttf_hours,MTTR in minutes\nMünchen,1250.5,166.5,0:10:00\nb,80\n",
    "availability": "NAME;SERVICE RATE;Availability (%);MTTR (min)\nMünchen;1250,5;99,900;10\nb;80;100;\n",
    "markdown": "| name | service_rate | mttf | mttr |\n|--|--|--|--|\n|München|1250.5|599400|600|\n|b|80|||",
}


def read(file, **options):
    return read_system(file.encode() if isinstance(file, str) else file, arrival_rate="60/min", **options)


@pytest.mark.parametrize("variant", ["clean", *SAME])
def test_variants_give_the_clean_result(variant):
    system = read(SAME.get(variant, CLEAN)).system
    assert (system.arrival_rate, [node.name for node in system.nodes]) == (1, ["München", "b"])
    rates = [
        rate for node in system.nodes for rate in (node.service_rate, node.failure_rate, node.repair_rate)
    ]
    assert rates == pytest.approx([1250.5, 1 / 599_400, 1 / 600, 80, 0, 0], rel=1e-14, abs=0)


@pytest.mark.parametrize(
    ("file", "words"),
    [
        (SAME["Windows-1252"], "Windows-1252, in which line 2 has 'München"),
        (SAME["titles"], "total or an average: row 9"),
        (SAME["run together"], "taken as empty: row 3"),
        ("name,service_rate,Availability zone\na,1,east", "Ignored the column 'Availability zone'."),
        ("name,service_rate,MTFF (h)\na,1,5", "did you mean 'mttf'?"),
        ("host,name,service_rate\nx,a,1", "Ignored the column 'host'."),
        ("name,service_rate,\na,1,5", "no header were ignored: row 2"),
    ],
)
def test_nothing_is_dropped_or_guessed_in_silence(file, words):
    (warning,) = read(file).warnings
    assert words in warning


@pytest.mark.parametrize(
    ("file", "words"),
    [
        ("name;service_rate\n\na;1.250", "Row 3 (node 'a'): service_rate is '1.250', which may mean 1250 or"),
        ('name,service_rate\na,"1,250"', "Row 2 (node 'a'): service_rate is '1,250', which may mean"),
        ("name,service_rate\na,12,5", "Row 2 has more cells"),
        ('name,service_rate\n"a,1\nb,2', "Row 2 has a quotation mark"),
        (
            "name,service_rate,MTTR (fortnights)\na,1,2",
            "Row 1: the column 'MTTR (fortnights)' looks like mttr",
        ),
        ("name,service_rate,MTTF (M)\na,1,2", "looks like mttf"),
        ("name,service_rate (ms)\na,1", "looks like service_rate"),
        ("name,service_rate,mttr (h),mttr (min)\na,1,2,3", "both give mttr"),
        ("name,colour\na,1", "needs a column service_rate or service_time"),
        ("name,service_rate\na,1\na,2", "Row 3 (node 'a'): name is a duplicate"),
        ("name,service_rate,servers\na,1,two", "Row 2 (node 'a'): servers must be a number"),
        ("name,service_rate\n", "no rows"),
    ],
)
def test_refusals_name_the_row_and_cause(file, words):
    with pytest.raises((Invalid, Unreadable)) as refusal:
        read(file)
    assert words in refusal.value.detail


def test_a_refusal_uses_the_header_and_carries_the_field():
    with pytest.raises(Invalid, match=r"Row 4 \(node 'b'\): 'MTTR \(min\)' must not be negative") as refusal:
        read("Title\nname,service_rate,MTTR (min)\na,1,\nb,1,-5")
    assert refusal.value.facts == {"field": "nodes[1].mttr", "row": 4}


@pytest.mark.parametrize(
    ("name", "encoding"), [("Москва", "cp1251"), ("東京", "shift_jis"), ("München", "mac_roman")]
)
def test_other_code_pages_are_asked_about(name, encoding):
    data = f"name,service_rate\n{name},5\n".encode(encoding)
    with pytest.raises(Unreadable, match=r"line 2.*option encoding"):
        read(data)
    assert read(data, encoding=encoding).system.nodes[0].name == name


@pytest.mark.parametrize("encoding", ["zlib", "unicode_escape", "nonsense", "a\x00"])
def test_only_character_sets_are_encodings(encoding):
    with pytest.raises(Invalid, match="is unknown"):
        read(CLEAN, encoding=encoding)


def test_a_table_needs_an_arrival_rate_and_has_a_limit():
    with pytest.raises(Invalid, match="arrival_rate is required"):
        read_system(CLEAN.encode())
    with pytest.raises(TooLarge, match="5,000 nodes"):
        read("service_rate\n" + "1\n" * 5001)
