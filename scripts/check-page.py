#!/usr/bin/env python3
"""Uses the status page in headless Chromium: on the demo, then with hostile names and 10,000 calls.
With a file name, also saves a screenshot of the demo's page there.

Debian packages: chromium fonts-dejavu-core
"""

import concurrent.futures
import signal
import subprocess
import sys
import time
import urllib.parse

from lib.browser import Browser
from lib.gateway import BINARY, Gateway, check
from lib.mcptt import FarEnd, text_of, udp

HOSTILE = "<img src=x onerror=alert(1)>\"'&amp;?#%41\u202e"
READ_TOKEN = "nur-lesen-ü€"
CALLS = 10_000


def watch_demo(browser, screenshot):
    with subprocess.Popen([BINARY, "demo", "--keep-running", "180"], stdout=subprocess.PIPE, text=True) as demo:
        try:
            address = next(line.split()[-1] for line in demo.stdout if line.startswith("The status page"))
            browser.call("Page.navigate", url=address)
            browser.wait("the demo's calls", lambda: browser.texts("#calls td button"), ["ambulance", "fire", "police", "rail"])
            check("the token has left the address bar", browser.value("location.hash"), "")
            for leg, reason in [("engine-2", "unknown_key"), ("pump-3", "wrong_source")]:
                browser.wait(f"{leg} shows {reason}", lambda: any(row.startswith(leg) and reason in row for row in browser.texts("#hops tr")), True)
            browser.wait("every chart has a line", lambda: len(browser.texts("figure:has(polyline)")), 3)
            time.sleep(30 if screenshot else 0)
            browser.wait("some talk and some wait", lambda: all(browser.texts(f"#calls .{colour}") for colour in ("green", "amber")), True)
            if screenshot:
                browser.screenshot(screenshot, 1280)
        finally:
            demo.send_signal(signal.SIGINT)
    check("the demo ends on Ctrl-C", demo.returncode, 0)
    browser.wait("the page says that it has gone", lambda: browser.texts("#state.red") != [], True)


def fill(gateway, legs, bm_sc):
    name = urllib.parse.quote(HOSTILE)
    gateway.request("PUT", f"/v1/keys/{name}", {"generate": True, "purpose": "csk", "expires_at": int(time.time()) + 3600})
    gateway.request("PUT", "/v1/keys/mscck", {"generate": True, "purpose": "mscck"})
    bearer = {"tmgi": "00000100f110", "mscck": "mscck", "control": "239.1.1.1:5000", "subchannels": ["239.1.1.2:5002"]}
    gateway.request("PUT", f"/v1/bearers/{name}", {**bearer, "mb2u": text_of(bm_sc.getsockname())})
    documents = {leg: {"user": f"sip:{leg}@example.org", "peer": end.hop()} for leg, end in legs.items()}
    documents[HOSTILE]["peer"].update(clear=False, floor_key=HOSTILE)
    gateway.request("PUT", f"/v1/calls/{name}", {"role": "controlling", "group": HOSTILE, "floor": {"t1_ms": 600_000, "t2_ms": 600_000}, "legs": documents})
    gateway.request("POST", f"/v1/calls/{name}/floor/grant", {"leg": HOSTILE})
    with concurrent.futures.ThreadPoolExecutor(32) as pool:
        list(pool.map(lambda number: gateway.request("PUT", f"/v1/calls/call-{number:04}", {"role": "controlling"}), range(1, CALLS)))
    return name


def operate(browser, gateway, hostile_path):
    def ends(selector):
        shown = browser.texts(selector)
        return shown and (shown[0], shown[-1], len(shown))

    def log_in(token):
        browser.type("#token", token)
        browser.click("#login button")

    calls, legs = "#calls td button", "#hops td b"
    browser.call("Page.navigate", url=f"http://{gateway.address}/")
    browser.wait("without a token, only totals", lambda: (f"{CALLS:,} calls" in str(browser.texts("#summary")), browser.texts("#login button, td")), (True, ["Show calls"]))
    log_in("wrong")
    browser.wait("a wrong token is refused", lambda: browser.texts("#hint, td"), ["That token is not valid."])
    log_in(READ_TOKEN)
    browser.wait("the read-only token shows one page", lambda: ends(calls), (HOSTILE, "call-0049", 50))
    browser.click(calls)
    browser.wait("a click shows one page of hops", lambda: ends(legs), (HOSTILE, "leg-49", 50))
    check("call, group, talker, heading, leg, its key, key and bearer are text", browser.texts("td, #chosen").count(HOSTILE), 8)
    check("no name became an element", browser.value("document.images.length"), 0)
    browser.click("#hops .next")
    browser.wait("the next hops", lambda: ends(legs), ("leg-50", "leg-59", 10))
    browser.click("#calls .next")
    browser.wait("the next calls", lambda: ends(calls), ("call-0050", "call-0099", 50))
    browser.click("#calls .previous")
    browser.wait("and back", lambda: ends(calls), (HOSTILE, "call-0049", 50))
    for text, found in [("CALL-9999", "call-9999"), ("sip:leg-42@", HOSTILE)]:
        browser.type("#calls input", text)
        browser.wait(f"a search for {text}", lambda: browser.texts(calls), [found])
    gateway.request("DELETE", f"/v1/calls/{hostile_path}")
    browser.wait("a call that ends says so", lambda: browser.texts("#chosen"), [f"{HOSTILE} (ended)"])
    browser.click("#logout")
    browser.wait("the token can be forgotten", lambda: browser.texts("#login button, td"), ["Show calls"])


with Browser() as tab:
    watch_demo(tab, sys.argv[1] if sys.argv[1:] else None)
    with Gateway(f'state.audit_file = "/dev/null"\napi.read_token = "{READ_TOKEN}"') as running, udp() as bearer_end:
        ends_by_leg = {leg: FarEnd() for leg in [HOSTILE, *(f"leg-{number:02}" for number in range(1, 60))]}
        operate(tab, running, fill(running, ends_by_leg, bearer_end))
    check("no script error or dialog", tab.reported("Runtime.exceptionThrown") + tab.reported("Page.javascriptDialogOpening"), [])
    check("no breach of the policy", [entry for entry in tab.reported("Log.entryAdded") if entry["entry"]["source"] != "network"], [])
    hosts = {urllib.parse.urlsplit(sent["request"]["url"]).hostname for sent in tab.reported("Network.requestWillBeSent")}
    check("no outside asset", hosts - {None}, {"127.0.0.1"})
