"""The rival of the `viewers` benchmark: an nginx with its `slice` module at each site, alone or hashing over all.

Slicing and caching are in two servers. With both in one location, as in nginx's manual, nginx fetches slice after slice
however slowly the viewer reads. Here the small buffers between the two hold it back.
"""

import os
import signal
from contextlib import ExitStack, contextmanager
from urllib.parse import urlsplit

from cellcache_cli._testbed.processes import free_ports
from tests.support.origins import nginx
from tests.support.users import fetch

#: nginx's cache manager sleeps for 10 s whenever every cache is within its size, and in that time a cache here would
#: double. So each nginx has a second, overfull cache of tiny entries, from which the manager removes one at each tick.
_TICKS, _TICK_MS = 1000, 100
#: On loopback the kernel would let a send buffer grow to 4 MB, and nginx would fetch that much ahead of each viewer.
_SEND_BUFFER = "128k"

_SERVERS = """
sendfile on; keepalive_requests 1000000; proxy_http_version 1.1;
proxy_cache_path {folder}/cache keys_zone=films:4m max_size={disk_bytes} inactive=1d use_temp_path=off;
proxy_cache_path {folder}/ticks keys_zone=ticks:1m max_size=1 manager_files=1 manager_sleep={tick_ms}ms;
upstream origin {{ server {origin}; keepalive 64; keepalive_requests 1000000; }}
upstream caches {{ hash $uri$slice_range consistent; {caches} keepalive 64; keepalive_requests 1000000; }}
server {{
    listen 127.0.0.1:{door_port} sndbuf={send_buffer};
    location / {{
        slice {slice_bytes};
        proxy_pass http://caches; proxy_set_header Connection ""; proxy_set_header Range $slice_range;
        proxy_buffers 4 64k; proxy_max_temp_file_size 0;
    }}
}}
server {{
    listen 127.0.0.1:{cache_port};
    location / {{
        proxy_pass http://origin; proxy_set_header Connection ""; proxy_set_header Range $http_range;
        proxy_buffers 16 64k;
        proxy_cache films; proxy_cache_key $uri$http_range; proxy_cache_valid 206 1h; proxy_cache_lock on;
        proxy_cache_min_uses {min_uses};
    }}
    location /tick/ {{ proxy_pass http://127.0.0.1:{cache_port}/tock/; proxy_cache ticks; proxy_cache_valid 1h; }}
    location /tock/ {{ return 200; }}
}}
"""


@contextmanager
def nginx_sites(folder, count, origin, disk_bytes, slice_bytes, is_hashed, min_uses=1):
    """Yield each site's address, and the folder of its cache. A slice is kept once it is asked for `min_uses` times."""
    ports, doors, folders = free_ports(2 * count), [], []
    with ExitStack() as stack:
        for door_port, cache_port in zip(ports[:count], ports[count:], strict=True):
            servers = _SERVERS.format(
                folder=(own := folder / str(door_port)),
                door_port=door_port,
                cache_port=cache_port,
                caches="".join(f"server 127.0.0.1:{port};" for port in (ports[count:] if is_hashed else [cache_port])),
                origin=urlsplit(origin).netloc,
                disk_bytes=disk_bytes,
                slice_bytes=slice_bytes,
                min_uses=min_uses,
                send_buffer=_SEND_BUFFER,
                tick_ms=_TICK_MS,
            )
            doors.append(stack.enter_context(nginx(own, servers, door_port, with_master=True)))
            folders.append(own / "cache")
            for tick in range(_TICKS):
                assert fetch(f"http://127.0.0.1:{cache_port}/tick/{tick}")[0].status == 200
            os.kill(int((own / "pid").read_text()), signal.SIGHUP)  # a new manager looks at once
        yield doors, folders
