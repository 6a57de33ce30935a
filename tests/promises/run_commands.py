"""A script that runs `cellcache` once for each line of its input, which spares each command seconds of imports.

A line is a JSON list of arguments. The answer is a line with the exit status and what the command printed.
"""

import contextlib
import io
import json
import sys

from cellcache_cli import main

if __name__ == "__main__":
    for line in sys.stdin:
        sys.argv[1:], status = json.loads(line), 0
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            try:
                main()
            except SystemExit as end:
                status = end.code or 0
        print(json.dumps([status, printed.getvalue()]), flush=True)
