"""A way to a server on loopback that can be slow, dead, or lose its replies."""

import socket
import threading
import time
from contextlib import suppress

_MOST_MADE_UP_S = 0.005


class Link:
    """All its connections share one rate in each direction. Like a tunnel, it takes far more than it has passed on."""

    def __init__(self, port, bits_per_s=None, round_trip_s=0):
        self.bits_per_s = bits_per_s
        #: Each request waits this long. Replies do not, so the delay does not limit the rate of a stream.
        self.round_trip_s = round_trip_s
        #: While this is false, nothing passes and nobody is told.
        self.is_up = True
        #: It hangs up in place of the reply to the next request with each of these in it, after calling `meanwhile`.
        self.marks, self.meanwhile = [], lambda: None
        self.bytes_sent = 0
        self._port, self._turns, self._ends = port, (threading.Lock(), threading.Lock()), []
        self._free_at = [0, 0]
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for end in (self._listener, *self._ends):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                ends = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self._port))
                self._ends += ends
                doomed = threading.Event()
                for arguments in ((*ends, doomed, False), (*ends[::-1], doomed, True)):
                    threading.Thread(target=self._pump, args=arguments, daemon=True).start()

    def _pace(self, size, is_reply):
        if self.bits_per_s:
            # A sleep overruns. The next pieces make up for that, or a fast link would fall short of its rate.
            began = max(self._free_at[is_reply], time.monotonic() - _MOST_MADE_UP_S)
            self._free_at[is_reply] = began + 8 * size / self.bits_per_s
            time.sleep(max(0, self._free_at[is_reply] - time.monotonic()))

    def _pump(self, source, sink, doomed, is_reply):
        with suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(2**13 if self.bits_per_s and self.bits_per_s < 1e8 else 2**16):
                if not self.is_up:
                    while source.recv(2**16):  # a stream with a hole in it must not go on
                        pass
                    break
                if is_reply and doomed.is_set():
                    self.meanwhile()
                    break
                if not is_reply and (found := [mark for mark in self.marks if mark in data]):
                    self.marks.remove(found[0])
                    doomed.set()
                if self.round_trip_s and not is_reply:
                    time.sleep(self.round_trip_s)
                with self._turns[is_reply]:
                    self._pace(len(data), is_reply)
                    self.bytes_sent += len(data) * (not is_reply)
                time.sleep(0)  # another connection's turn
                sink.sendall(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)
