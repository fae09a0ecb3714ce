"""Runs the binary named by MCX_GATEWAY, and talks to its API."""

import http.client
import json
import os
import pathlib
import re
import subprocess
import tempfile
import threading
import time
import urllib.parse

from . import mcptt

BINARY = os.environ.get("MCX_GATEWAY", "target/debug/mcx-gateway")
TOKEN = "script"


class Refused(Exception):
    def __init__(self, status, text):
        super().__init__(f"{status}: {text}")
        self.status = status


def check(name, found, expected):
    if found != expected:
        raise SystemExit(f"FAILED: {name}: expected {expected!r}, found {found!r}")
    print(f"ok: {name}", flush=True)


class Gateway:
    """`settings` are lines like `network.workers = 1`. `wrapper` goes in front of the command."""

    def __init__(self, settings="", wrapper=(), host="127.0.0.1"):
        self.folder = tempfile.TemporaryDirectory()
        self.config, self.log = (pathlib.Path(self.folder.name, name) for name in ("gateway.toml", "log"))
        self.config.write_text(f'api.listen = "{host}:0"\napi.token = "{TOKEN}"\nstate.dir = "state"\n{settings}')
        self.wrapper, self.process, self.address, self.connections = list(wrapper), None, None, threading.local()

    def __enter__(self):
        self.spawn()
        self.await_ready()
        return self

    def __exit__(self, *_):
        self.kill()
        self.folder.cleanup()

    def spawn(self):
        with open(self.log, "w") as log:
            self.process = subprocess.Popen([*self.wrapper, BINARY, "run", "--config", self.config], stderr=log)

    def await_ready(self):
        deadline = time.monotonic() + 120
        while not (found := re.search(r"ready api=http://(\S+) ", self.log.read_text())):
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise SystemExit(f"FAILED: the gateway did not start:\n{self.log.read_text()}")
            time.sleep(0.005)
        self.address = found[1]

    def kill(self):
        self.process.kill()
        self.process.wait()

    def request(self, method, path, body=None):
        own, now = self.connections, time.monotonic()
        if getattr(own, "process", None) is not self.process or now > own.used + 5:
            own.process, own.connection = self.process, http.client.HTTPConnection(self.address, timeout=60)
        own.used = now
        own.connection.request(method, path, body and json.dumps(body).encode(), {"Authorization": f"Bearer {TOKEN}"})
        return self.reply(own.connection)

    @staticmethod
    def reply(connection):
        response = connection.getresponse()
        text = response.read().decode()
        if response.status >= 300:
            raise Refused(response.status, text)
        return json.loads(text) if text.startswith("{") else text

    def key(self, name, purpose):
        key = mcptt.Key(name, purpose)
        self.request("PUT", f"/v1/keys/{name}", key.document())
        return key

    def call(self, name, legs, **fields):
        """In `legs`, the hops are far ends. Each learns its `local`."""
        document = {
            leg: {field: value.hop() if isinstance(value, mcptt.FarEnd) else value for field, value in spec.items()}
            for leg, spec in legs.items()
        }
        reply = self.request("PUT", f"/v1/calls/{urllib.parse.quote(name)}", {**fields, "legs": document})
        for leg, spec in legs.items():
            for side in spec.keys() & {"peer", "upstream"}:
                spec[side].local = reply["legs"][leg][side]["local"]
        return reply

    def metrics(self):
        samples = (line.rsplit(" ", 1) for line in self.request("GET", "/metrics").splitlines() if line[:1].isalpha())
        return {series: float(value) for series, value in samples}
