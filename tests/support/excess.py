"""Inputs past each limit, and reading them under a memory cap."""

import gzip
import io
import json
import subprocess
import sys
import zipfile

import zstandard

_READ = """
import json, resource, sys, time
import cellcache, openpyxl
cellcache.read_network(b"x,y\\n0,0\\n", radius=1, capacity=1, users=b"x,y\\n0,0\\n")
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
began = time.perf_counter()
try:
    cellcache.read_network(sys.argv[1], radius=100, capacity=1)
except cellcache.InputError as error:
    print(json.dumps([str(error), time.perf_counter() - began]))
"""


def _workbook_bomb():
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("xl/sharedStrings.xml", "a")
        archive.filelist[0].file_size = 2**30
    return file.getvalue()


#: Each with the words that its refusal must have.
EXCESSES = {
    "nesting": (lambda: b"[" * 10**6, "nested"),
    "line": (lambda: b"x,y\n" + b"1" * 10**7, "limit"),
    "cell": (lambda: b'x,y\n1,2\n3,4\n"' + b"a\n" * 10**5, "limit"),
    "gzip": (lambda: gzip.compress(b'["' + b"a" * 2**20) + gzip.compress(b"a" * 2**24) * 200, "unpacks"),
    "zstd": (lambda: zstandard.compress(b'["') + zstandard.compress(b"a" * 2**24) * 200, "unpacks"),
    "workbook": (_workbook_bomb, "unpacks"),
    "overlap": (lambda: b"x,y\n" + b"0,0\n" * 20_000, "overlap too much"),
    "stations": (lambda: b"x,y\n" + b"1000,0\n" * 1_000_001, "1,000,000 stations"),
}


def refusal_of(name, folder):
    """The message, and the seconds it took. The process may use 1 GiB."""
    (folder / name).write_bytes(EXCESSES[name][0]())
    return json.loads(
        subprocess.check_output(["env", "OPENBLAS_NUM_THREADS=1", sys.executable, "-c", _READ, folder / name])
    )
