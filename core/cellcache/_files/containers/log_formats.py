"""The access log formats that are detected automatically."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from cellcache._errors import InputError
from cellcache._files.containers.templates import Field, Template, template_of
from cellcache._files.reading import Reading

_TIME = r"\[\d\d/\w{3}/\d{4}:[^\]]*\]"
_QUOTED = r'"(?:[^"\\]|\\.)*"'
_ADDRESS = re.compile(r"(\d{1,3}\.){3}\d{1,3}(:\d+)?,?|[\da-f]*:[\da-f]*:[\da-f:.]*,?")
_CLOCK = re.compile(r"\d\d:\d\d:\d\d(\.\d+)?")
_HOST = re.compile(r"[\w.-]*[A-Za-z][\w.-]*(:\d+)?|[\d.]+:\d+")
_COMBINED = '"$request" $status $body_bytes_sent "$http_referer" "$http_user_agent"'
#: What an agent's access log has after the combined format. Earlier releases end the line before the range.
_AGENT_SIGN = re.compile(rf"\d* {_QUOTED} {_QUOTED} {_QUOTED} \S+ {_QUOTED} [a-z_-]+ \d+\.\d{{4}} \d+\.\d{{4}}( |$)")
_AGENT_FIELDS = '"$door" $served_from "$host_label" $result $head_s $duration_s "$sent_http_content_range" $whole_size'
_ISO_TIME = r"\d{4}-\d\d-\d\d[Tt][\d:.]+[Zz]?"
#: The start of a line of AWS's Classic Load Balancer. An Application Load Balancer puts the protocol before it.
_BALANCED = rf"{_ISO_TIME} \S+ \S+:\d+ \S+ ([-\d.]+ ){{3}}"
_BALANCED_FIELDS = (
    "$time_iso8601 $balancer $remote_addr $upstream_addr $queue_time $upstream_response_time $delivery_time "
    '$status $upstream_status $request_length $bytes_sent "$request" "$http_user_agent"'
)
#: A Network Load Balancer's line, or that of a Classic one's TCP listener.
_CONNECTION = re.compile(rf'\w+ [\d.]+ {_ISO_TIME} net/|{_BALANCED}- - \d+ \d+ "- - - ?"')
#: Each pattern detects a format and captures the parts that differ between servers. The most specific come first.
_SIGNS = {
    "s3": re.compile(rf"\S+ \S+ {_TIME} \S+ \S+ \S+ ([A-Z0-9]+|rest)\.[\w.]+ "),
    "alb": re.compile(rf'\w+ {_BALANCED}(\S+ ){{4}}"'),
    "elb": re.compile(rf'{_BALANCED}(\S+ ){{4}}"'),
    "haproxy": re.compile(rf'(?P<front>[^"]*?){_TIME} \S+ \S+/\S+ [-+\d]+(/[-+\d]+){{4}} -?\d+ '),
    "lancache": re.compile(rf'\[[^\]]*\] \S+ / [^"]*?{_TIME} {_QUOTED} \d{{3}} '),
    "combined": re.compile(
        rf'(?P<front>[^"]*?){_TIME} (?P<middle>(?:[^\s"]+ ){{0,3}}){_QUOTED} \d{{3}} [-\d](?P<tail>.*)'
    ),
    "squid": re.compile(r" *\d+\.\d+ +-?\d+ \S+ \w+/\d{3} "),
}
_FIXED = {
    "s3": "$bucket_owner $bucket [$time_local] $remote_addr $requester $request_id $operation $s3_key $request_line "
    "$status $error_code $bytes_sent $object_size $total_time $turnaround_time $http_referer $http_user_agent",
    "alb": f"$listener {_BALANCED_FIELDS}",
    "elb": _BALANCED_FIELDS,
    "lancache": f'[$service] $remote_addr / $forwarded [$time_local] {_COMBINED} "$cache_status" "$host" "$http_range"',
    "squid": "$msec $elapsed $remote_addr $result/$status $bytes_sent $request_method $request_uri $user $peer $type",
}
W3C_FORMATS = ("w3c", "cloudfront")
LOG_FORMATS = (*_SIGNS, "common", *W3C_FORMATS)
#: Plain text formats. The name says how a line is split into cells.
PLAIN_FORMATS = ("list", "counts", "spaces")
#: Delimited text whose columns have no header.
TRACE_FORMATS = ("webcachesim", "twitter")
#: These formats are always detected from the content. Naming one in `--format` only checks the detection.
EVIDENT_FORMATS = ("caddy", "cloudflare", "traefik", "meta", "oracleGeneral")
_NAMES = {name.lower(): name for name in (*PLAIN_FORMATS, *LOG_FORMATS, *TRACE_FORMATS, *EVIDENT_FORMATS)}
W3C_FIELDS = re.compile(r"^#Fields:(.*)\n", re.MULTILINE)


def asked_format(reading: Reading) -> str | None:
    """Return the value of `--format`: a name in its usual spelling, or a format string."""
    asked = reading.options.get("format")
    return _NAMES.get(asked.lower(), asked) if asked else None


def log_format(lines: Sequence[str], asked: str | None) -> str | None:
    """Return the log format of these first lines, as a name or as the given format string.

    Return None if the lines are not a log.
    """
    if asked and asked not in _NAMES.values() and not re.search(r"[$%]", asked):
        raise InputError(
            f"there is no --format {asked[:40]!r}; give {', '.join(_NAMES.values())}, "
            "or a format string of nginx or Apache"
        )
    if asked in (*PLAIN_FORMATS, *TRACE_FORMATS, *EVIDENT_FORMATS):
        return None
    # A balancer with both kinds of listener may log requests after these lines; `--format elb` reads on to them.
    if lines and asked != "elb" and all(map(_CONNECTION.match, lines)):
        raise InputError(
            "it is the log of an AWS Network Load Balancer or of a TCP listener, which records connections and "
            "names no URL; give the log of the servers behind it"
        )
    if asked:
        return "combined" if asked == "common" else asked
    if any(line.startswith("#Fields:") for line in lines):
        return "w3c"
    # A container's log also has start-up messages, so only a third of the lines must match.
    return next(
        (name for name, sign in _SIGNS.items() if 3 * sum(map(bool, map(sign.match, lines))) > len(lines)), None
    )


def log_template(format: str, lines: Sequence[str]) -> Template:
    """Return the template for a log format. W3C logs declare their own fields, and use `w3c_template` instead."""
    if format not in _SIGNS or format in _FIXED:
        return template_of(_FIXED.get(format, format))
    found = [each for line in lines if (each := _SIGNS[format].match(line))]
    front = _front(_usual([each["front"].split() for each in found]), 1 if format == "haproxy" else 3)
    if format == "haproxy":
        return template_of(f'{front}[$time_local] $frontend $backend $timers $status $bytes_sent $details "$request"')
    middle = _usual([each["middle"].split() for each in found])
    between = "".join("$host " if _is_domain(word) else f"$after_time{at} " for at, word in enumerate(middle, 1))
    if any(_AGENT_SIGN.match(each["tail"]) for each in found):
        return template_of(f"{front}[$time_local] {between}{_COMBINED} {_AGENT_FIELDS}")
    third = [quoted[2].strip('"').split(",")[0] for each in found if (quoted := re.findall(_QUOTED, each["tail"]))[2:]]
    forwarded = ' "$http_x_forwarded_for"' * any(map(is_address, third))
    return template_of(f"{front}[$time_local] {between}{_COMBINED}{forwarded}")


def w3c_template(declared: str, line: str) -> Template:
    """Build a template from the text after `#Fields:` and a sample line."""
    names, between = declared.split()[:200], "\t" if "\t" in line else " "
    if not names:
        raise InputError("a #Fields line names no field")
    fields = [Field(name, between * (at < len(names)), name.lower() == "sc-status") for at, name in enumerate(names, 1)]
    return Template("", tuple(fields), len(fields))


def is_address(word: str) -> bool:
    return bool(_ADDRESS.fullmatch(word)) and not _CLOCK.fullmatch(word)


def _is_domain(word: str) -> bool:
    return bool(re.fullmatch(r"([\w-]+\.)+[A-Za-z]{2,}(:\d+)?", word))


def _usual(rows: list[list[str]]) -> list[str]:
    """Return the first row that has the most common length."""
    length = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
    return next((row for row in rows if len(row) == length), [])


def _front(words: list[str], words_from_client: int) -> str:
    """Return the format string for the words before the time: any prefix, any virtual host, the client and the user."""
    if not words:
        return "$remote_addr "
    addresses = [at for at, word in enumerate(words) if is_address(word) and not word.endswith((":80", ":443"))]
    client = addresses[0] if addresses else max(0, len(words) - words_from_client)
    names = [f"$prefix{at}" for at in range(1, client + 1)] + ["$remote_addr"]
    if client and _HOST.fullmatch(words[client - 1]):
        names[-2] = "$host"
    elif len(words) > client + 1 and _is_domain(words[client + 1]):
        names.append("$host")
    return " ".join(names + ["$remote_user"] * (len(words) > len(names))) + " "
