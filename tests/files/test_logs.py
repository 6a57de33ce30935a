"""Every format against a plain count of the requests that were written in it."""

import bz2
import gzip
import io
import json
import lzma
import zipfile
from collections import Counter

import httpx
import pytest

import cellcache
from cellcache import InputError
from tests.support import logs
from tests.support.files import CASES
from tests.support.logs import FORMATS, LOGS, Request, written
from tests.support.origins import nginx_origin

MANY = logs.some_requests(25_000)  # past the sample and the first block, where reading changes its way
COMBINED = LOGS["combined"]


def plainly_counted(requests):
    """The requests that are demand, each item's size, and what is left out."""
    kept, sizes, left_out, latest = [], {}, Counter(), {}
    for r in requests:
        if r.status not in (200, 206, 304):
            left_out[f"status {r.status}"] += 1
        elif r.method != "GET":
            left_out[f"method {r.method}"] += 1
        elif r.status == 206 and int(r.time) - latest.get((r.path, r.client), 0) <= 1800:
            left_out["further range of a viewing"] += 1
        else:
            kept.append(r)
            sizes |= {r.path: r.size} if r.status == 200 else {}
        if (r.method, r.status) == ("GET", 206):
            latest[r.path, r.client] = int(r.time)
    return kept, sizes, left_out


def counts(source, **options):
    demand = cellcache.read_demand(source, on_warning=print, **options)
    return dict(zip(demand.names(range(len(demand))), demand._weights.tolist(), strict=True))


def inspected(source, **options):
    return cellcache.inspect_file(source, on_warning=print, **options)


def plan_of(demand):
    network = cellcache.read_network(CASES / "small10.csv", radius=700, capacity="20kB")
    return dict(cellcache.plan(network, demand, algorithm="rrbr").placement)


@pytest.fixture(scope="module")
def expected():
    kept, sizes, left_out = plainly_counted(MANY)
    demand = cellcache.Demand.from_weights(Counter(r.path for r in kept), sizes)
    return kept, demand, left_out, plan_of(demand)


@pytest.mark.parametrize("name", FORMATS)
def test_the_same_requests_give_the_same_plan_in_every_format(name, expected):
    kept, right, left_out, plan = expected
    format, plain = FORMATS[name], [r._replace(size=int(right.sizes[right.rank(r.path)])) for r in kept]
    writes = [r for r in MANY if r.method == "POST"] * (name in logs.KEY_VALUE)
    data = written(format, MANY if name in LOGS else sorted(plain + writes, key=lambda r: r.time))
    demand = cellcache.read_demand(data, format=format.flag, strict=True, on_warning=print)
    assert demand.names(range(len(demand))) == right.names(range(len(right)))
    assert (demand.popularity.tolist(), demand.sizes.tolist()) == (right.popularity.tolist(), right.sizes.tolist())
    assert plan_of(demand) == plan
    found = inspected(data, format=format.flag)
    assert (found.format, found.details["requests"]) == (format.name, len(kept))
    assert found.details["times"] == pytest.approx([kept[0].time, kept[-1].time], abs=0.8, rel=0)
    if name in LOGS:
        assert {
            reason.replace("operation REST.POST.OBJECT", "method POST"): n for reason, n in found.left_out.items()
        } == left_out


def test_squid_and_oracle_general_have_those_requests_under_their_own_ids(expected):
    kept, demand, _, _ = expected
    assert counts(written(logs.SQUID, MANY)) == Counter(f"http://cdn.example{r.path}" for r in kept)
    trace = logs.oracle_general(kept * 3, lambda path: 2**63 + demand.rank(path))
    assert counts(trace) == Counter(str(2**63 + demand.rank(r.path)) for r in kept * 3)
    assert inspected(trace[:-5]).warnings == [f"record {3 * len(kept)} skipped: it is cut short"]


@pytest.mark.parametrize("name", ["combined", "iis", "caddy", "csv", "spaces", "twitter"])
def test_a_bad_line_far_into_a_file_is_named_and_costs_no_other(name):
    sound = [r for r in MANY if (r.method, r.status) == ("GET", 200)]
    lines = written(FORMATS[name], sound).split(b"\n")
    lines[20_000:20_000] = [b"", b"x,x,x,x,x,x,x,x x x x x x x x"]
    found = inspected(b"\n".join(lines))
    assert (found.details["requests"], found.skipped) == (len(sound), 1)
    assert found.warnings[0].startswith("line 20002 skipped")


@pytest.mark.parametrize("name", FORMATS)
def test_spaces_and_carriage_returns_at_the_ends_of_lines_change_nothing(name):
    data, flag = written(FORMATS[name], MANY[:50]), FORMATS[name].flag
    assert counts(data.replace(b"\n", b"  \r\n"), format=flag) == counts(data, format=flag)


def test_w3c_fields_may_change_in_mid_file():
    first = written(LOGS["iis"], [Request(1709287200, "/a?x=1", 5)] * 15_000)
    second = b'#Fields: cs(User-Agent) cs-uri sc-status\n"a b" /a?x=1 200\n- /b 200\n"c" /c 404\n'
    assert counts(first + second + first) == {"/a?x=1": 30_001, "/b": 1}
    assert inspected(second + first + b"cut\n").warnings[0].startswith("line 15007 skipped")


def test_one_url_is_one_item_however_a_server_spells_it():
    spellings = {"combined": r"/caf\xC3\xA9 1", "caddy": "/./café%201", "cloudfront": "/caf%25c3%25a9%25201?"}
    files = [written(LOGS[name], [Request(1709287200, path, 5)]) for name, path in spellings.items()]
    assert counts(files) == {"/caf%C3%A9%201": 3}


def test_the_key_rules_of_the_door():
    paths = ["/a?x=1&y=2&utm_id=7", "/a?y=2&x=1", "/a?x=1&y=2&token=9"]
    for data in (
        written(COMBINED, [Request(0, path, 5) for path in paths]),
        json.dumps(dict.fromkeys(paths, 1)).encode(),
    ):
        assert counts(data, ignore_query=["utm_*", "t*"], sort_query=True) == {"/a?x=1&y=2": 2, "/a?token=9&x=1&y=2": 1}


def test_hosts_are_kept_apart_across_files_unless_merged():
    files = [
        f"{host} {logs.combined(Request(0, '/a', 5))}\n".encode() for host in ("A.example:80", "a.example:443", "b")
    ]
    assert counts(files) == {"http://a.example/a": 2, "http://b/a": 1}
    assert counts(files[:2]) == {"/a": 2}
    assert counts(files, merge_hosts=True) == {"/a": 3}
    assert counts(b"host,path,hits\na.example,/a,5\nb.example,/a,1\n") == {
        "http://a.example/a": 5,
        "http://b.example/a": 1,
    }
    assert counts(b"host,path\n192.0.2.1,/a\n192.0.2.2,/a\n") == {"/a": 2}  # these are clients


def test_a_viewing_ends_after_half_an_hour_and_belongs_to_one_client():
    moments = [(0, "192.0.2.1"), (1500, "192.0.2.1"), (1501, "192.0.2.2"), (3000, "192.0.2.1"), (4900, "192.0.2.1")]
    ranges = [Request(1709287200 + time, "/film", 10, client, status=206) for time, client in moments]
    for format in LOGS.values():
        assert counts(written(format, ranges), format=format.flag) == {"/film": 3}
    assert counts([written(COMBINED, ranges[:1]), written(COMBINED, ranges[1:])]) == {"/film": 3}
    assert cellcache.read_demand(written(COMBINED, ranges), on_warning=print).sizes is None
    without_clients = b"url,status,bytes,content_range\n/f,206,9,bytes 0-8/500\n/f,206,9,bytes 9-17/500\n"
    assert counts(without_clients) == {"/f": 1}
    assert cellcache.read_demand(without_clients, on_warning=print).sizes.tolist() == [500]


def test_a_repeat_count_is_so_many_requests_in_a_replay():
    network = cellcache.read_network(b"x,y\n0,0\n", radius=1, capacity=1)
    traffic = cellcache.Traffic.read(b"key,op,size,op_count\na,GET,5,70000\nb,GET,5,2\na,SET,5,9\n", on_warning=print)
    assert cellcache.simulate(network, traffic, ["lru"])[0].hit_ratio == 70_000 / 70_002
    with pytest.raises(InputError, match="limit"):
        cellcache.Traffic.read(b"key,op_count\n" + b"a,1000000\n" * 1000)


@pytest.mark.parametrize("name", ["combined", "cloudfront", "caddy", "csv"])
@pytest.mark.parametrize(
    ("where", "wanted"),
    [
        ({"item": "/films/1*"}, lambda r: r.path.startswith("/films/1")),
        ({"status!": "304|206", "method": "get"}, lambda r: r.status == 200),
        ({"time>": "2024-03-01T10:01:00Z", "size<": "2kB"}, lambda r: r.time >= 1709287260 and r.size <= 2000),
    ],
)
def test_rows_are_filtered_by_role_in_any_format(name, where, wanted):
    kept, _, _ = plainly_counted(filter(wanted, MANY[:500]))
    assert counts(written(LOGS[name], MANY[:500]), where=where) == Counter(r.path for r in kept)


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def test_rotated_and_compressed_files_are_read_in_time_order(tmp_path):
    sound = [r._replace(method="GET", status=200) for r in MANY[:600]]
    parts = [written(COMBINED, sound[at : at + 100]) for at in range(0, 600, 100)]
    files = {
        "access.log": b"",
        "access.log.1": parts[5],
        "access.log.2.gz": gzip.compress(parts[4]),
        "access.log.10.xz": lzma.compress(parts[3]),
        "a.bz2": bz2.compress(parts[2]),
        "old.zip": zipped({"a.gz": gzip.compress(parts[1]), "b": parts[0], "README.txt": "Old logs."}),
        ".hidden": b"\0",
    }
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    for source in (tmp_path, f"{tmp_path}/*", [tmp_path / name for name in files if name != ".hidden"]):
        warnings = []
        traffic = cellcache.Traffic.read(source, on_warning=warnings.append)
        assert (warnings, traffic._times.tolist()) == ([], [int(r.time) for r in sound])
    assert (inspected(tmp_path).files, inspected(tmp_path / "old.zip", member="b").count) == (6, 100)

    (tmp_path / "copy").write_bytes(parts[4])
    (tmp_path / "cut").write_bytes(parts[0][:-70])
    said = "\n".join(inspected(tmp_path).warnings)
    assert "may count twice" in said and f"{tmp_path / 'cut'}: line 100 skipped" in said


def test_files_without_times_go_by_their_rotation(tmp_path):
    for name, ids in {"ids": "d\nd\n", "ids.1": "c\nc\n", "ids.10": "a\na\n", "ids.2": "b\nb\n"}.items():
        (tmp_path / name).write_text(ids)
    assert list(counts(tmp_path)) == ["a", "b", "c", "d"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ([b"time,item\n1,a\n", b"item\na\na\n"], "those before them have item, time"),
        ("/nowhere/*.log", "it has no file"),
        (zipped({"inner.zip": zipped({"a": "a\n"})}), "inside another"),
        (zipped({"a": b"a\n" * 2**25}), "past the limit"),
        (zipped({f"{n}.gz": gzip.compress(b"a" * 2**24) for n in range(50)}), "past the limit"),
    ],
    ids=["unlike", "missing", "nested", "bomb", "bombs inside"],
)
def test_what_cannot_be_read_as_one_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        cellcache.Traffic.read(source, on_warning=print)


@pytest.mark.parametrize(
    ("text", "finding"),
    [
        ("<html>\n<body>\n<p>\n<p>\n</body>\n", "XML or HTML"),
        ("2024-03-01 10:00:00 INFO served /a\n2024-03-01 10:00:01 WARN slow disk on node\n", "a log.*--log-format"),
        ("level=info path=/a took=3ms\nlevel=info path=/a took=3ms\n", "a log"),
        ("1::1193::5::978300760\n1::661::3::978302109\n", "colons"),
        ("Report\n\nq,w\n1,a\nDone\n2,b\n", "uneven rows"),
        ("server {\nlisten 80;\n}\nserver {\nlisten 80;\n}\n", "program"),
        ('[a]\nb = 1\nc = [\n"d",\n]\n[e]\nb = 1\n', "program"),
        ("text/html  html htm;\nimage/gif  gif;\nvideo/mp4  mp4 m4v;\n", "do not recur"),
        ("This is a note.\nIt is not about caches at all.\n", "prose"),
        ("red fox\nbig grey wolf\nlynx cub\n", "do not recur"),
    ],
)
def test_unknown_text_is_not_taken_for_ids(text, finding):
    for read in (cellcache.read_demand, cellcache.Traffic.read, cellcache.inspect_file):
        with pytest.raises(InputError, match=f"{finding}.*--format list"):
            read(text.encode())
    assert counts(text.encode(), format="list") == Counter(filter(None, text.splitlines()))


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("# exported on Monday\na\n#tag\na\n", {"a": 2, "#tag": 1}),
        ("Rocky 2\nRocky 3\nRocky 2\n", {"Rocky 2": 2, "Rocky 3": 1}),
        ("status\nhost\nstatus\n", {"status": 2, "host": 1}),
        ("     12 The Third Man\n      1 7\n", {"The Third Man": 12, "7": 1}),
        ("/a 9\n/b 4\n", {"/a": 9, "/b": 4}),
        ("item,views,status\na,3,published\nb,1,draft\n", {"a": 3, "b": 1}),
        ("url,status,count\n/a,200,3\n/a,404,90\n", {"/a": 3}),
        ("rank,title,views\n1,a,90\n2,b,10\n", {"a": 90, "b": 10}),
        ("1,a.example\n2,b.example\n3,c.example\n", {"a.example": 1, "b.example": 2**-0.8, "c.example": 3**-0.8}),
        ("time,item,op (0=write, 1=read)\n1,a,1\n2,a,1\n3,b,0\n", {"a": 2}),
        ("time,item,size\n1,a,big\n2,a,-5\n3,b,7\n", {"a": 2, "b": 1}),
    ],
)
def test_lists_and_tables_are_read_on_evidence(text, right):
    assert counts(text.encode()) == pytest.approx(right)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,op,item\n1,2a,a\n2,28,a\n", {"strict": True}, "which values of op are reads"),
        ("time,item\n" + "".join(f"{n},i{n}\n" for n in range(30)), {"strict": True}, "no item is asked for twice"),
        ("root:x:0:0\nbin:x:2:2\n", {"strict": True}, "no item repeats"),
        ("# time, a, b, item\n1,2\n3,4\n", {}, "header is wider"),
        ("url,status\n/a,404\n", {}, r"no request that could be cached; left out: status 404 \(1\)"),
        ("a b\n", {"format": "$request $status"}, "line 1 skipped"),
        ("a b\n", {"format": "iis"}, "there is no --format 'iis'"),
    ],
)
def test_doubts_and_refusals(text, options, message):
    with pytest.raises(InputError, match=message):
        cellcache.read_demand(text.encode(), **options)


def test_logs_that_nginx_wrote(tmp_path):
    own = """log_format own '$time_iso8601 $host$uri$is_args$args' "\\t[$request_method] $status" """
    own += "' $body_bytes_sent $remote_addr';"
    fields = '"ts":$msec,"ip":"$remote_addr","http":{"request":"$request","status":$status,"bytes":$body_bytes_sent}'
    formats = f"{own} log_format json escape=json '{{{fields}}}';"
    files = "".join(f"access_log {tmp_path}/{name}.log {name};" for name in ("combined", "own", "json"))
    with nginx_origin(tmp_path, files, formats) as url, httpx.Client(base_url=url, trust_env=False) as client:
        for name, size in (("film", 9000), ("é", 50)):
            (tmp_path / "files" / name).write_bytes(bytes(size))
        for path in ("/é?a=1", "/gone", "/%c3%a9?a=1", "/film"):
            client.get(path, headers={"user-agent": 'a "quoted" player'})
        for first in range(3):
            client.get("/film", headers={"range": f"bytes={first}-{first}"})
        client.head("/film"), client.post("/film")
    for name, format in (("combined", None), ("own", own), ("json", None)):
        demand = cellcache.read_demand(tmp_path / f"{name}.log", format=format, strict=True, on_warning=print)
        assert (demand.names([0, 1]), demand.sizes.tolist()) == (["/%C3%A9?a=1", "/film"], [50, 9000])
        assert demand.popularity.tolist() == [0.5, 0.5]
