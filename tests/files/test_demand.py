import pytest

import cellcache
from cellcache import InputError

LOG = """\
1.1.1.1 - - [17/May/2015:10:05:03 +0000] "GET /a?x=1 HTTP/1.1" 200 500
1.1.1.1 - bob [17/May/2015:12:05:04 +0200] "GET /a?x=1 HTTP/1.1" 304 - "-" "Mozilla"
host:80 1.1.1.1 - - [17/May/2015:10:05:05 +0000] "GET /a?x=1 HTTP/1.1" 206 100 "-" "cut off
1.1.1.1 - - [17/May/2015:10:05:06 +0000] "GET /b HTTP/2.0" 200 70 "-" "-"
1.1.1.1 - - [17/May/2015:10:05:07 +0000] "GET /gone HTTP/1.1" 404 9
1.1.1.1 - - [17/May/2015:10:05:08 +0000] "POST /b HTTP/1.1" 200 9999
1.1.1.1 - - [17/May/2015:10:0
"""
SQUID = """\
1286536308.779    180 192.0.2.1 TCP_MISS/200 411 GET http://example.org/a - DIRECT/192.0.2.9 text/html
1286536309.586    921 192.0.2.1 TCP_TUNNEL/200 507 CONNECT example.org:443 - DIRECT/192.0.2.9 -
1286536310.000      2 192.0.2.1 TCP_IMS_HIT/304 200 GET http://example.org/a - NONE/- -
"""


def read(text, **options):
    demand = cellcache.read_demand(text.encode(), on_warning=print, **options)
    return dict(zip(demand.names(range(len(demand))), demand.popularity.tolist(), strict=True))


@pytest.mark.parametrize(
    "text",
    [
        "item,weight\n7,1\n007,1\n007,2\n",
        "Views;Title\n75 %;007\n25 %;7\n",
        "item,hits\n007,30\n7,10\nTotal,40\n",
        '{"007": 1, "7": 1, "007": 2}',
        "007\n7\n007\n\n007",
        '["007", "7", "007", "007"]',
        "time,url\n1,007\n2,007\n3,7\n4,007\n",
    ],
)
def test_lists_and_traces(text):
    assert read(text) == {"007": 0.75, "7": 0.25}


def test_a_list_without_a_header_and_titles_with_commas():
    assert read("news,1\nfilm,3\n") == {"film": 0.75, "news": 0.25}
    assert read("Paris, Texas\nUp\nUp\nUp\n") == {"Up": 0.75, "Paris, Texas": 0.25}
    assert read("5,1\n6,3\n", columns={"item": "1", "weight": "2"}) == {"6": 0.75, "5": 0.25}


def test_an_access_log_counts_what_could_be_cached():
    assert read(LOG) == {"/a?x=1": 0.75, "/b": 0.25}
    assert cellcache.read_demand(LOG.encode(), on_warning=print).sizes.tolist() == [500, 70]
    found = cellcache.inspect_file(LOG.encode(), on_warning=print)
    assert (found.count, found.skipped, found.details["times"]) == (6, 1, [1431857103, 1431857106])
    assert "line 7 skipped" in found.warnings[0]


def test_a_squid_log():
    found = cellcache.inspect_file(SQUID.encode(), on_warning=print)
    assert (found.count, found.details["requests"], found.details["most_popular"]) == (3, 2, ["http://example.org/a"])


@pytest.mark.parametrize(
    "time",
    [
        "1710410400",
        "1710410400000",
        "2024-03-14T10:00:00Z",
        "2024-03-14 15:30:00+05:30",
        "14/03/2024 10:00",
        "3/14/2024 10:00 AM",
        "14.03.2024 10:00:00",
        "14/Mar/2024:11:00:00 +0100",
        "Thu, 14 Mar 2024 10:00:00 GMT",
    ],
)
def test_times(time):
    found = cellcache.inspect_file(f"timestamp\titem\n{time}\ta\n".encode())
    assert found.details["times"] == [1710410400] * 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,item\n01/02/2024,a\n", "--date-order"),
        ("5,1\n6,3\n", "--column item=NAME"),
        ("item,score,year\na,5,2001\nb,3,2002\n", "--column weight=NAME"),
        ("item,weight\na,0\n", "positive"),
    ],
)
def test_what_is_ambiguous_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        cellcache.inspect_file(text.encode())


@pytest.mark.parametrize("blank", "\x1c\x1d\x1e\x1f\xa0")
def test_an_odd_blank_after_a_time_changes_nothing(blank):
    assert read(f"1,a,10\n2{blank},b,20\n3,a,10\n4,a,10\n") == {"a": 0.75, "b": 0.25}
