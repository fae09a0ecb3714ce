#!/usr/bin/env python3
"""Loads the status page in headless Chromium. With a file name, also saves a screenshot there.

Debian packages: chromium fonts-dejavu-core
"""

import base64
import concurrent.futures
import html
import itertools
import json
import os
import pathlib
import subprocess
import sys
import tempfile
import time
import urllib.parse

from lib.gateway import BINARY, TOKEN, Gateway, check
from lib.mcptt import FarEnd

HOSTILE = "<img src=x onerror=alert(1)>"


def browser(gateway, fragment, profile):
    # No name resolves, so the browser can reach nothing but the gateway.
    flags = f"--headless --no-sandbox --disable-gpu --disable-background-networking --disable-component-update --user-data-dir={profile}".split()
    return ["chromium", *flags, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", f"http://{gateway.address}/#{urllib.parse.urlencode(fragment)}"]


def page(gateway, **fragment):
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = browser(gateway, fragment, profile) + ["--virtual-time-budget=2500", "--dump-dom"]
        return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


def watch(gateway, seconds, **fragment):
    """A PNG of the page after real time has passed, which only the debugging protocol can take."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as profile:
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 >/dev/null 2>&1', "sh", *browser(gateway, fragment, profile), "--remote-debugging-pipe", "--window-size=1200,760"]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as chromium:

            def ask(method, params={}, **session):
                os.write(chromium.stdin.fileno(), json.dumps({"id": 1, "method": method, "params": params, **session}).encode() + b"\0")
                while "id" not in (reply := json.loads(b"".join(itertools.takewhile(lambda octet: octet > b"\0", iter(lambda: chromium.stdout.read(1), None))))):
                    pass
                return reply["result"]

            time.sleep(seconds)
            target = next(target for target in ask("Target.getTargets")["targetInfos"] if target["type"] == "page")
            session = ask("Target.attachToTarget", {"targetId": target["targetId"], "flatten": True})
            picture = base64.b64decode(ask("Page.captureScreenshot", **session)["data"])
            chromium.terminate()
            return picture


def screenshot(gateway, path):
    gateway.request("PUT", "/v1/keys/night-shift", {"generate": True, "purpose": "gmk", "expires_at": int(time.time()) + 8 * 3600})
    gateway.request("PUT", "/v1/bearers/city", {"tmgi": "00000100f110", "control": "239.1.1.1:5000", "subchannels": ["239.1.1.2:5002"], "mb2u": "127.0.0.1:9"})
    flags = f"load --url {gateway.address} --token {TOKEN} --role controlling --calls 3 --members 3 --burst 0.7 --bad-rate 20 --duration 20"
    with subprocess.Popen([BINARY, *flags.split()], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
        time.sleep(1)
        call = gateway.request("GET", "/v1/calls")["items"][0]["name"]
        pathlib.Path(path).write_bytes(watch(gateway, 15, token=TOKEN, call=call))


with Gateway('state.audit_file = "/dev/null"') as running:
    if sys.argv[1:]:
        screenshot(running, sys.argv[1])
    running.call(HOSTILE, {HOSTILE: {"peer": FarEnd()}, "b": {"peer": FarEnd()}}, role="controlling", group=HOSTILE, floor={"t1_ms": 600_000})
    running.request("POST", f"/v1/calls/{urllib.parse.quote(HOSTILE)}/floor/grant", {"leg": HOSTILE})
    with concurrent.futures.ThreadPoolExecutor(32) as pool:
        list(pool.map(lambda number: running.request("PUT", f"/v1/calls/call-{number}", {"role": "controlling"}), range(9999)))
    for name, fragment in [("no token", {}), ("a wrong token", {"token": "wrong"})]:
        shown = page(running, **fragment)
        check(f"{name}: the login and no call", ('<form id="login">' in shown, "call-1" in shown), (True, False))
    shown = page(running, token=TOKEN, call=HOSTILE)
    check("10,000 calls show as one page", ("10000 calls" in shown, shown.count("<button>call-")), (True, 49))
    check("call, group, talker, heading and leg are text", (shown.count(html.escape(HOSTILE)), "<img" in shown), (5, False))
