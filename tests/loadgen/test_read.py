import gzip

import pytest

from loadgen import TraceOptions, read_trace
from npu_sim import InputError

CLEAN = "arrival_s,model,priority,batch,sla_ms\n0,alexnet,high,1,\n0.5,vgg16,3,4,12.5\n1.25,alexnet,,,\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "trace.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_trace(path, TraceOptions(**options))

    return read


def rows(trace):
    names = [trace.model_names[code] for code in trace.model]
    return list(zip(trace.arrival_ns, names, trace.priority, trace.batch, trace.sla_us, strict=True))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace("arrival_s", "Arrival (s)").replace("high", "HIGH").replace("model", "Model"),
        "Load test, March\n\n" + CLEAN.replace("\n", "\n,,,,\n\n"),
        "# a comment\n" + CLEAN + "# another\n",
        "arrival_ms,model,priority,batch,sla_ms\n1250,alexnet\n500,vgg16,low,4.0,12.5\n0,alexnet,1,1\n",
        '{"arrival_us": 0, "model": "alexnet", "priority": 1, "batch": 1}\n\n'
        '{"arrival_us": 5e5, "model": "vgg16", "priority": "low", "batch": 4, "sla_ms": 12.5}\n'
        '{"arrival_us": 1250000, "model": "alexnet", "priority": null}\n',
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(read, content):
    assert rows(read(content)) == [
        (0, "alexnet", 1, 1, 0),
        (500_000_000, "vgg16", 3, 4, 12_500),
        (1_250_000_000, "alexnet", 0, 0, 0),
    ]


def test_ties_keep_file_order(read):
    assert list(read("arrival_s,id\n2,a\n1,b\n2,c\n1,d\n").ids) == ["b", "d", "a", "c"]


def test_epoch_times_keep_every_digit(read):
    assert read("arrival_s\n1700000000.123456789\n").arrival_ns[0] == 1700000000123456789


@pytest.mark.parametrize(
    "spelling",
    [
        "2023-11-16 18:15:46.{:03}0000",
        "2023-11-16T18:15:46.{:03}Z",
        "2023-11-16T18:15:46.{:03}+05:30",
        "11/16/2023 6:15:46.{:03} PM",
        "01/02/2023 18:15:46.{:03}",
        '"16.11.2023 18:15:46,{:03}"',
        "16/Nov/2023:18:15:46.{:03} +0000",
        '"Nov 16, 2023 18:15:46.{:03}"',
        "18:15:46.{:03}",
        "2023-11-16 18:15:46.{:03} +0000 UTC",
        "2023-11-16 18:15:46.{:03} CET",
        '"Nov 16, 2023 @ 18:15:46.{:03}"',
        "Nov 16 18:15:46.{:03}",
    ],
)
def test_date_times_count_from_the_first(read, spelling):
    trace = read("TIMESTAMP\n" + "\n".join(spelling.format(ms) for ms in (1, 2, 9, 11)))
    assert list(trace.arrival_ns) == [0, 1_000_000, 8_000_000, 10_000_000]


def test_time_zones_and_midnight(read):
    trace = read("timestamp\n2024-01-31T23:59:59Z\n2024-02-01T01:00:01+01:00\n2024-02-01 12:00:02 AM\n")
    assert list(trace.arrival_ns // 10**9) == [0, 2, 3]


def test_an_ambiguous_date_order_is_asked_for(read):
    content = "timestamp\n01/02/2024 00:00:00\n02/02/2024 00:00:00\n"
    with pytest.raises(InputError, match=r"line 2.*--date-order"):
        read(content)
    assert read(content, date_order="dmy").span_s == 86_400
    assert read(content, date_order="mdy").span_s == 31 * 86_400


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("arrival_s\n", "no requests"),
        ("arrival_s\n0\nnan\n", "line 3, column 'arrival_s'.*finite"),
        ("arrival_s,model\n#N/A,alexnet\n1,vgg16\n", "line 2, column 'arrival_s'.*not a number"),
        ("timestamp\n23:59:59.5\n00:00:00.5\n", "midnight"),
        ("timestamp\nDec 31 23:59:59\nJan 1 00:00:01\n", "no years"),
        ("timestamp\n2024-11-03 01:59:59 EDT\n2024-11-03 01:00:01 EST\n", "line 3.*time zone"),
        ("arrival_s\ninf\n", "line 2, column 'arrival_s'.*finite"),
        ("arrival_s\n\n\n-1\n", "line 4, column 'arrival_s'.*out of range"),
        ("arrival_s,model\n,alexnet\n", "line 2, column 'arrival_s'.*missing"),
        ("arrival_s,model\n0,\n", "line 2, column 'model'.*missing"),
        ("arrival_s,priority\n0,hihg\n", "line 2, column 'priority'.*Did you mean 'high'"),
        ("arrival_s,priority\n0,-1\n", "line 2, column 'priority'"),
        ("arrival_s,batch\n0,0\n", "line 2, column 'batch'"),
        ("arrival_s,batch\n0,1.5\n", "line 2, column 'batch'.*whole"),
        ("arrival_s,model\n0,5,alexnet\n", "line 2: 3 values under a header of 2"),
        ('arrival_s,model\n0,"alexnet\n1,vgg16\n', "line 2.*quot"),
        ('arrival_ms\n"1,234"\n', "line 2.*decimal or a number of thousands"),
        ("arrival_s,model,Model\n0,a,b\n", "two columns"),
        ("time,model\n0,alexnet\n", "--time-column"),
        ("timestamp\n1700000000\n", "line 2.*--time-unit"),
        ("timestamp\n2024-02-30 10:00:00\n", "line 2.*not a date"),
        ('{"arrival_s": 0}\n{"arrival_s": \n', "line 2: not valid JSON"),
        (b"PK\x03\x04\x00\x00\xff\x00", "not a text file"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged"),
    ],
)
def test_bad_input_says_where_and_what(read, content, message):
    with pytest.raises(InputError, match=rf"trace\.csv.*{message}"):
        read(content)


def test_a_misspelt_column_is_pointed_out(read):
    assert read("arrival_s,priorty\n0,high\n").notes == (
        "Column 'priorty' is not used. If it means 'priority', rename it.",
    )


def test_an_indented_json_array_keeps_its_line_numbers(read):
    trace = read('// saved\n[\n  {\n    "arrival_s": 1\n  },\n  {\n    "arrival_s": 2\n  }\n]\n')
    assert list(trace.line) == [3, 6]


def test_a_date_in_a_column_of_its_own(read):
    assert read("Date,Timestamp\n2024-01-01,10:00:00\n2024-01-02,09:00:00\n").span_s == 82_800


def test_a_very_long_cell(read):
    assert len(read("arrival_s,pauses\n0," + "1:2:3:4 " * 50_000)) == 1


@pytest.mark.parametrize(("zone", "seconds"), [("-05:00", 18_000), ("-0330", 12_600), ("+05:30", -19_800)])
def test_a_time_zone_behind_utc_is_later_and_one_ahead_is_earlier(read, zone, seconds):
    trace = read(f"timestamp,id\n2024-01-31T12:00:00Z,utc\n2024-01-31T12:00:00{zone},zoned\n")
    times_s = dict(zip(trace.ids, trace.arrival_ns // 10**9, strict=True))
    assert times_s["zoned"] - times_s["utc"] == seconds
