"""Other relays behind the gateway's API, so that one generator, `load`, drives them all."""

import http.server
import itertools
import json
import pathlib
import re
import subprocess
import tempfile
import threading
import time

from .mcptt import address_of, udp


def cpu_seconds(pid):
    process_cpu_clock = ~pid << 3 | 2
    return time.clock_gettime(process_cpu_clock)


class Peer:
    """Subclasses give `connect`, which maps a call's far ends to the addresses they are to send to."""

    process = None

    def __enter__(self):
        peer, ssrcs, lock = self, itertools.count(1), threading.Lock()

        class Handler(http.server.BaseHTTPRequestHandler):
            protocol_version, disable_nagle_algorithm, log_message = "HTTP/1.1", True, lambda *_: None

            def answer(self):
                body = self.rfile.read(int(self.headers.get("content-length", 0)))
                with lock:
                    reply = self.reply_to(json.loads(body or "{}")).encode()
                self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(reply), reply))

            def reply_to(self, call):
                if self.path == "/metrics":
                    peer.begin()
                    return f"process_cpu_seconds_total {cpu_seconds(peer.process.pid) if peer.process else 0}\n"
                hops = [leg[side] for leg in call.get("legs", {}).values() for side in ("peer", "upstream") if side in leg]
                for hop, media in zip(hops, hops and peer.connect(self.path, [hop["media"] for hop in hops])):
                    hop["local"] = {"media": media, "floor": media, "ssrc": next(ssrcs)}
                return json.dumps(call)

            do_GET = do_PUT = do_DELETE = answer

        http.server.ThreadingHTTPServer.request_queue_size = 128
        self.server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.address = f"127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, kwargs={"poll_interval": 0.2}, daemon=True).start()
        return self

    def __exit__(self, *_):
        self.server.shutdown()
        if self.process:
            self.process.kill()
            self.process.wait()

    def begin(self):
        """The calls are set up."""


class Direct(Peer):
    """No relay at all."""

    def connect(self, _, ends):
        return ends[::-1]


class BareFanout(Peer):
    def __init__(self, wrapper):
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run(["cc", "-O2", "-o", f"{folder}/bare", pathlib.Path(__file__).parent.parent / "interop/bare-fanout.c"], check=True)
            self.process = subprocess.Popen([*wrapper, f"{folder}/bare"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
            self.port = int(self.process.stdout.readline())

    def connect(self, _, ends):
        print(*(address_of(end)[1] for end in ends), file=self.process.stdin)
        return [f"127.0.0.1:{self.port}"] * len(ends)

    def begin(self):
        self.process.stdin.close()


class Rtpengine(Peer):
    """In userspace, with one thread, only forwarding."""

    def __init__(self, wrapper):
        with udp() as probe:
            self.control = probe.getsockname()
        options = "--config-file=none --table=-1 --interface=127.0.0.1 --foreground --log-stderr --log-level=2 --num-threads=1"
        options += f" --port-min=10000 --port-max=19999 --listen-ng=127.0.0.1:{self.control[1]}"
        self.process = subprocess.Popen([*wrapper, "rtpengine", *options.split()], stderr=subprocess.DEVNULL)
        self.own, self.cookies = threading.local(), itertools.count()
        for _ in range(50):
            time.sleep(0.1)
            try:
                self.command({"command": "ping"})
                return
            except OSError:
                pass
        self.process.kill()
        raise SystemExit("rtpengine did not start")

    def command(self, fields):
        if not hasattr(self.own, "socket"):
            self.own.socket = udp()
            self.own.socket.connect(self.control)
        encoded = "".join(f"{len(text)}:{text}" for pair in sorted(fields.items()) for text in pair)
        self.own.socket.send(f"{next(self.cookies)} d{encoded}e".encode())
        return self.own.socket.recv(65536).decode()

    def connect(self, name, ends):
        def negotiate(command, end, **tags):
            host, port = address_of(end)
            sdp = f"v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\nt=0 0\r\nm=audio {port} RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\n"
            reply = self.command({"command": command, "call-id": name, "from-tag": "a", "sdp": sdp, "ICE": "remove", **tags})
            return "127.0.0.1:" + re.search(r"m=audio (\d+)", reply)[1]

        return [negotiate("offer", ends[0]), negotiate("answer", ends[1], **{"to-tag": "b"})][::-1]
