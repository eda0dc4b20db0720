import bz2
import gzip
import lzma
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_hawkes.data import Events, read_events

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "time,node\n0.5,007\n1234.25,NA\n2,Zürich\n"
EXPECTED = Events([0.5, 1234.25, 2], ["007", "NA", "Zürich"])
BODY = CLEAN.split("\n", 1)[1]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "events.csv"

    def write_and_read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_events(path, **options)

    return write_and_read


FORMS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    **{f"delimiter {mark!r}": CLEAN.replace(",", mark) for mark in ("\t", ";", "|", "  ", " , ")},
    **{f"decimal comma {mark!r}": CLEAN.replace(",", mark).replace(".", ",") for mark in "\t; "},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n,\n", ",,\n")},
    "thousands": "time;node\n0,5;007\n1.234,25;NA\n2;Zürich",
    "quoted thousands": CLEAN.replace("1234.25", '"1,234.25"'),
    "declared delimiter": "sep=;\n" + CLEAN.replace(",", ";"),
    "case and units": " Time (s) ,NODE\n" + BODY,
    "titles": "Rat 3, day 2\nDate,2024-01-02,Operator,Bo\n\n" + CLEAN,
    "settings": "rate,30000\nnode,time\n007,0.5\nNA,1234.25\nZürich,2\n",
    "comments": '# a "remark\n' + CLEAN + "# the end, at last\n",
    "savetxt": "# " + CLEAN.replace(",", " "),
    "no header": BODY,
    "title and no header": "Rat three\n" + BODY,
    "no header, node first": "007,0.5\nNA,1234.25\nZürich,2\n",
    "joined": CLEAN.replace("2,Z", "\ufefftime,node\n2,Z"),
    "saved index": ",t,cell\n0,0.5,007\n1,1234.25,NA\n2,2,Zürich\n",
    "remarks": 'time,neuron,remarks\n0.5,007,"two\nlines"\n1234.25,NA\n2,Zürich,ok\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_events(read, form):
    assert read(FORMS[form]) == EXPECTED


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.tuples(st.floats(0, 1e12), st.text('ab0 ,;"#é', max_size=4)), min_size=1, max_size=6),
    st.sampled_from(",;\t"),
)
def test_a_saved_frame_reads_back_exactly(read, rows, delimiter):
    made = Events([time for time, _ in rows], [f"#{label}x" for _, label in rows], start=-1)
    assert read(made.to_frame().to_csv(index=False, sep=delimiter), start=-1, decimal=".") == made


def test_code_pages_are_never_guessed_silently(read):
    with pytest.warns(UserWarning, match="cp1252.*encoding="):
        assert read(CLEAN.encode("cp1252")) == EXPECTED
    russian = CLEAN.replace("Zürich", "Москва").encode("cp1251")
    with pytest.raises((ValueError, UserWarning), match="encoding="), warnings.catch_warnings(action="error"):
        read(russian)
    assert read(russian, encoding="cp1251").names[-1] == "Москва"


@pytest.mark.parametrize("content", ["0.5\n2.25\n", "time\n0,5\n2,25\n", "time,mag\n0.5,6.1\n2.25,7.0\n"])
def test_a_single_stream(read, content):
    assert read(content) == Events([0.5, 2.25])


@pytest.mark.parametrize("header", ["time,node\n", "When (UTC),Neuron\n", ""])
def test_a_node_after_a_date_is_not_a_fraction_of_a_second(read, header):
    assert read(header + "1970-01-01 00:00:05,1\n1970-01-01 00:00:09,2\n") == Events([5, 9], ["1", "2"])


@pytest.mark.parametrize(
    "content", ["Jan 1, 1970\nJan 2, 1970\n", "time\n1970-01-01 00:00:00,0\n1970-01-02 00:00:00,0\n"]
)
def test_one_column_of_dates_is_not_split_at_its_commas(read, content):
    assert read(content, unit="days") == Events([0, 1])


def test_an_earthquake_catalogue_is_one_stream(read):
    content = 'time,latitude,longitude,mag,place\n2,1.5,2.5,6.1,"Hilo, Hawaii"\n1,3.5,4.5,7,Fiji\n'
    assert read(content, marks="mag") == Events([1, 2], marks={"mag": [7, 6.1]})


def test_trials_are_found_and_marks_are_asked_for(read):
    content = "time;node;Trial;size\n1;1.0;x;0,5\n2;2.0;x;3\n"
    assert read(content) == Events([1, 2], ["1", "2"], trials=["x", "x"])
    expected = Events([1, 2], [1, 2], marks={"size": [0.5, 3]}, names=[2, 1, 0])
    assert read(content, trial=False, marks="size", names=[2, 1, 0]) == expected


def test_integer_nanoseconds_stay_exact(read):
    assert read("time\n1700000000000000001\n1700000000000000004\n").elapsed.tolist() == [0, 3]


@pytest.mark.parametrize("label", ["NaN", "#DIV/0!", "1.0"])
def test_an_odd_label_among_integers_is_kept_with_a_warning(read, label):
    with pytest.warns(UserWarning, match="label of its own"):
        assert label in read(f"time,node\n1,1\n2,{label}\n").names


@pytest.mark.parametrize(
    ("content", "message", "options", "times"),
    [
        ("time,from,to\n1,a,b\n2,b,a\n", "'from', 'to'.*node=", {"node": "to"}, [1, 2]),
        ("time,size\n1,10\n2,20\n", "node=False", {"node": False}, [1, 2]),
        ("on,off,node\n1,3,a\n2,4,b\n", "time=", {"time": "OFF"}, [3, 4]),
        ("1,7\n2,8\n", "time=", {"time": 1}, [7, 8]),
        ("time\tnode\n1,234\ta\n2,500\tb\n", "'1,234' at line 2.*decimal=", {"decimal": ","}, [1.234, 2.5]),
        ("time;node\n1.234;a\n2.500;b\n", "decimal=", {"decimal": ","}, [1234, 2500]),
        ("time\n01/02/1970\n01/03/1970\n", "date_order='mdy'", {"date_order": "mdy", "unit": "days"}, [1, 2]),
        ("time\n19700131\n19700201\n", "date_order='ymd'", {"date_order": "ymd", "unit": "days"}, [30, 31]),
        ("time\n1970-01-01T00:00Z\n1970-01-01 09:01\n", "timezone=", {"timezone": "Asia/Tokyo"}, [0, 60]),
    ],
)
def test_ambiguity_names_the_argument_that_settles_it(read, content, message, options, times):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **options).times.tolist() == times


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no events"),
        ("time,node\n", "no events"),
        ("time,node\nnan,a\ninf,b\n", "'nan' at line 2"),
        ("time,node\n#N/A,a\n1,a\n2,b\n", "'#N/A' at line 2"),
        ("time\n1\n#VALUE!\n2\n", "'#VALUE!' at line 3"),
        ("node,time\n#tag,\na,1\nb,2\n", "'' at line 2"),
        (CLEAN + "\nnan,a\n", "'nan' at line 6"),
        (CLEAN + "1e999,a\n", "'1e999' at line 5"),
        (CLEAN + "soon,a\n", "'soon' at line 5"),
        (CLEAN + "3\n", "line 5, where a label is missing"),
        (CLEAN + "3,5,a\n", "Line 5 has 3 fields"),
        (CLEAN + '3,"a\n4,b\n', "Line 5 opens a quote"),
        (CLEAN + '3,"a\n4,b"\n5,c\n', "Line 5 opens a quote"),
        (CLEAN + "\0", "zero bytes"),
        ("time,node,node\n1,a,b\n2,a,b\n", "node="),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_bad_files_are_refused_by_line(read, content, message):
    with pytest.raises(ValueError, match=f"events.csv: .*{message}"):
        read(content)


def test_missing_things_are_named(read, tmp_path):
    with pytest.raises(ValueError, match=r"node='cell' matches no columns\. The columns are 'time', 'node'"):
        read(CLEAN, node="cell")
    with pytest.raises(FileNotFoundError, match="absent"):
        read_events(tmp_path / "absent.csv")


@pytest.mark.parametrize("header", ["time,node\n", ""])
def test_offsets_with_seconds(read, header):
    made = read(header + "1908-12-28 05:20:00+00:09:21,a\n1908-12-28 05:20:00-00:25:21,b\n")
    assert made == Events(["1908-12-28T05:10:39Z", "1908-12-28T05:45:21Z"], ["a", "b"])


@pytest.mark.parametrize("header", ["time,node\n", ""])
def test_a_date_in_an_unknown_form_is_not_cut_at_its_space(read, header):
    with pytest.raises(ValueError, match=r"05:20:00\[Paris\]|no rows with a time"):
        read(header + "1908-12-28 05:20:00[Paris],a\n1908-12-29 05:20:00[Paris],b\n")


@pytest.mark.parametrize(
    "content",
    [
        "year,month,day,hour,minute,second,mag\n2016,12,31,23,59,0.5,2.1\n2016,12,31,23,59,60.25,3.4\n",
        "time\n2016-12-31T23:59:00.5Z\n2016-12-31T23:59:60.25Z\n",
        "date;time\n31.12.2016;23:59:00,5\n31.12.2016;23:59:60,25\n",
    ],
)
def test_a_leap_second_is_the_first_of_the_next_minute(read, content):
    assert (read(content).times - 1_483_228_800).tolist() == [-59.5, 0.25]
