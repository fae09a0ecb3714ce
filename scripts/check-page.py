#!/usr/bin/env python3
"""Loads the status page in headless Chromium. With a file name, also saves a screenshot there.

Debian packages: chromium fonts-dejavu-core
"""

import concurrent.futures
import html
import subprocess
import sys
import tempfile
import time
import urllib.parse

from lib.gateway import BINARY, TOKEN, Gateway, check
from lib.mcptt import FarEnd

HOSTILE = "<img src=x onerror=alert(1)>"


def chromium(gateway, fragment, *flags):
    with tempfile.TemporaryDirectory() as profile:
        # No name resolves, so the browser can reach nothing but the gateway.
        own = f"--headless --no-sandbox --disable-gpu --disable-background-networking --disable-component-update --user-data-dir={profile}".split()
        command = ["chromium", *own, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", *flags, f"http://{gateway.address}/#{urllib.parse.urlencode(fragment)}"]
        return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


def page(gateway, **fragment):
    return chromium(gateway, fragment, "--virtual-time-budget=2500", "--dump-dom")


def screenshot(gateway, path):
    gateway.request("PUT", "/v1/keys/night-shift", {"generate": True, "purpose": "gmk", "expires_at": int(time.time()) + 8 * 3600})
    gateway.request("PUT", "/v1/bearers/city", {"tmgi": "00000100f110", "control": "239.1.1.1:5000", "subchannels": ["239.1.1.2:5002"], "mb2u": "127.0.0.1:9"})
    flags = f"load --url {gateway.address} --token {TOKEN} --role controlling --calls 3 --members 3 --burst 0.7 --bad-rate 20 --duration 20"
    with subprocess.Popen([BINARY, *flags.split()], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL):
        time.sleep(1)
        call = gateway.request("GET", "/v1/calls")["items"][0]["name"]
        chromium(gateway, {"token": TOKEN, "call": call}, "--timeout=14000", "--window-size=1200,760", f"--screenshot={path}")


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
