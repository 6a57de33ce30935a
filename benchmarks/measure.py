"""What the benchmarks share."""

import os
import subprocess
import time
from collections import Counter

from prometheus_client.parser import text_string_to_metric_families

from tests.support.files import CASES, DATA
from tests.support.testbeds import http


def table(rows):
    """Print dictionaries as a Markdown table, each row as soon as it is ready."""
    for number, row in enumerate(rows):
        if number == 0:
            print("| " + " | ".join(row) + " |\n|" + "---|" * len(row))
        print("| " + " | ".join(map(str, row.values())) + " |", flush=True)
    print()


def timed(function, *arguments, **options):
    began = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - began, result


def present(file):
    found = (CASES / file).exists() or (DATA / file).exists()
    if not found:
        print(f"(skipped: {file} is not in {DATA}; set CELLCACHE_DATA)")
    return found


def metrics(urls):
    """Each metric, summed over labels and processes; and by `name:label value`."""
    totals = Counter()
    for url in urls:
        for family in text_string_to_metric_families(http.get(f"{url}/metrics").text):
            for sample in family.samples:
                for key in (sample.name, *(f"{sample.name}:{value}" for value in sample.labels.values())):
                    totals[key] += sample.value
    return totals


def in_own_process(*command):
    """Seconds, peak memory in MB, and standard output."""
    began = time.perf_counter()
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, command
    return time.perf_counter() - began, round(usage.ru_maxrss / 1000), output
