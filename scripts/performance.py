#!/usr/bin/env python3
"""Measures the gateway beside its peers in one run, pinned and interleaved, and prints the table of
docs/performance.md. Needs root, two quiet cores and about twenty minutes. It installs rtpengine and
libsrtp from Debian, and libsrtp on OpenSSL from the pylibsrtp wheel.
"""

import argparse
import collections
import json
import os
import pathlib
import resource
import statistics
import subprocess
import sys
import time

os.chdir(pathlib.Path(__file__).parent.parent)
os.environ.setdefault("MCX_GATEWAY", "target/release/mcx-gateway")

from lib import libsrtp, plot  # noqa: E402
from lib.gateway import BINARY, TOKEN, Gateway  # noqa: E402
from lib.peers import BareFanout, Direct, Rtpengine, cpu_seconds  # noqa: E402

CORES = sorted(os.sched_getaffinity(0))
RELAY_CORE, LOAD_CORE = ["taskset", "-c", str(CORES[-1])], ["taskset", "-c", str(CORES[0])]
# What our workers give themselves.
PEER_CORE = ["nice", "-n", "-10", *RELAY_CORE]
OFFLOAD = "network.segmentation_offload = true"
NO_FLOOR = "--burst 600000"
ONE_TO_ONE = f"--calls 500 --sockets 1000 {NO_FLOOR}"
DOWNLINK = f"--calls 500 --sockets 501 --direction downlink {NO_FLOOR}"
GROUPS = f"--role controlling --calls 20 --members 101 --sockets 2020 --rate 1000 {NO_FLOOR}"
WHEEL = pathlib.Path("target/pylibsrtp")
samples = collections.defaultdict(list)


def note(name, value):
    samples[name].append(value)
    print(f"{name}: {value:.4g}", file=sys.stderr, flush=True)


def median(name):
    return statistics.median(samples[name])


def ours(settings=""):
    return Gateway(f'network.workers = 1\nstate.audit_file = "/dev/null"\n{settings}', RELAY_CORE)


def start_load(relay, flags):
    command = [*LOAD_CORE, BINARY, "load", "--json", "--url", relay.address, "--token", TOKEN, *flags.split()]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def report_of(process):
    report, progress = process.communicate(timeout=900)
    if not report:
        raise SystemExit(progress)
    return json.loads(report)


def load(relay, flags):
    with relay:
        return report_of(start_load(relay, flags))


def cpu_of(report):
    return 1e6 * report["gateway"]["cpu_s"] / report["voice"]["received"]


def cpu_per_packet(name, relay, flags):
    note(name, cpu_of(load(relay, f"{flags} --duration 4")))


def relay_cost():
    cpu_per_packet("relay without batch_wait_us", ours("network.batch_wait_us = 0"), f"{ONE_TO_ONE} --rate 50000")
    for offload in ("false", "true"):
        uplink = f"--calls 500 --sockets 501 --direction uplink {NO_FLOOR} --rate 50000"
        cpu_per_packet(f"uplink, segmentation_offload {offload}", ours(f"network.segmentation_offload = {offload}"), uplink)
    cpu_per_packet("relay, bare recvmmsg and sendmmsg", BareFanout(PEER_CORE), f"{ONE_TO_ONE} --rate 50000")
    cpu_per_packet("relay ours", ours(), f"{ONE_TO_ONE} --rate 50000")
    cpu_per_packet("relay rtpengine", Rtpengine(PEER_CORE), f"{ONE_TO_ONE} --rate 50000")


def highest_rate():
    """Then the latency at 70% of it at once, before the machine's speed can drift."""
    relays = [("ours", ours, 120_000), ("offload", lambda: ours(OFFLOAD), 150_000), ("rtpengine", lambda: Rtpengine(PEER_CORE), 60_000)]
    for name, relay, start in relays:
        report = load(relay(), f"{DOWNLINK} --rate {start} --duration 1.5 --find-max")
        print(report["verdict"], file=sys.stderr)
        rate = report["highest_lossless_rate"]
        note(f"rate {name}", rate / 1000)
        note(f"relay's core at that rate, {name}, %", cpu_of(report) * rate / 10_000)
        latency(name, relay(), round(0.7 * rate))
        if name == "rtpengine":
            latency("ours at rtpengine's rate", ours(), round(0.7 * rate))
            latency("direct", Direct(), round(0.7 * rate))


def latency(name, relay, rate):
    report = load(relay, f"{DOWNLINK} --rate {rate} --duration 3")
    for percentile, microseconds in report["voice"]["latency_us"].items():
        note(f"{percentile} {name}", microseconds)


def fan_out():
    cpu_per_packet("fan-out ours", ours(), GROUPS)
    cpu_per_packet("fan-out bare", BareFanout(PEER_CORE), f"{GROUPS} --no-floor-control")


def ciphers():
    for build, binary in MEASURE.items():
        for name, nanoseconds in json.loads(subprocess.check_output([*LOAD_CORE, binary])).items():
            note(name if " " in name else f"{name} {build}", nanoseconds)
    for build, path in [("openssl", str(next(WHEEL.glob("pylibsrtp/_binding*.so")).resolve())), ("nss", libsrtp.DEBIAN)]:
        library, (csk, spk) = libsrtp.library(path), ([(os.urandom(28), os.urandom(4))] for _ in range(2))
        for size in (64, 1200):
            note(f"protect_{size} {build}", libsrtp.shim().shim_time_protect(library, libsrtp.session(csk, True, path), size, 200_000))
        sessions = [libsrtp.session(key, outbound, path) for key, outbound in [(csk, True), (csk, False), (spk, True)]]
        note(f"floor {build}", libsrtp.shim().shim_time_relay(library, *sessions, 800))


def scale():
    """In both sizes 200 calls of 10 members talk."""
    for legs in (10_000, 100_000):
        with ours() as gateway:
            empty = gateway.metrics()["process_resident_memory_bytes"]
            running = start_load(gateway, f"--role controlling --calls {legs // 10} --talking 200 --sockets 2000 --duration 5 --keep")
            report = report_of(running)
            note(f"cost {legs}", cpu_of(report))
            note(f"memory {legs}", (report["gateway"]["resident_bytes"][1] - empty) / legs / 1024)
            time.sleep(2)
            before = cpu_seconds(gateway.process.pid)
            time.sleep(4)
            note(f"idle {legs}", 100 * (cpu_seconds(gateway.process.pid) - before) / 4)


def set_ups():
    with ours() as gateway:
        beside = start_load(gateway, "--calls 100 --duration 8")
        note("set-ups ours", report_of(start_load(gateway, "--calls 4000 --talking 1 --duration 0.1"))["call_setups_per_s"])
        note("set-ups lost", report_of(beside)["voice"]["lost"])
    with Rtpengine(PEER_CORE) as rtpengine:
        start = time.monotonic()
        for call in range(2000):
            rtpengine.connect(str(call), ["127.0.0.1:8", "127.0.0.1:10"])
        note("set-ups rtpengine", 2000 / (time.monotonic() - start))


def flood():
    report = load(ours(), "--calls 500 --bad-rate 100000 --duration 10")
    note("flood loss", report["voice"]["loss_percent"])
    note("flood growth", (report["gateway"]["resident_bytes"][1] - report["gateway"]["resident_bytes"][0]) / 2**20)


def prepare():
    if subprocess.run("dpkg -s gcc libsrtp2-dev rtpengine-daemon".split(), capture_output=True).returncode:
        subprocess.run("apt-get update && apt-get install -y --no-install-recommends gcc libsrtp2-dev rtpengine-daemon", shell=True, check=True)
    if not WHEEL.exists():
        subprocess.run([sys.executable, "-m", "pip", "install", "--no-deps", "--target", WHEEL, "pylibsrtp"], check=True, stdout=sys.stderr)
    resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
    built = {}
    # The default build comes last, since it is the binary that is measured.
    for build, features in [("aws-lc", "aws-lc"), ("aes-gcm", "")] if "ciphers" in arguments.parts else [("aes-gcm", "")]:
        lines = subprocess.check_output(["cargo", "build", "--release", "--bench=measure", "--message-format=json", f"--features={features}"])
        artifacts = (json.loads(line) for line in lines.splitlines())
        built[build] = next(item["executable"] for item in artifacts if item.get("target", {}).get("name") == "measure" and item.get("executable"))
    return built


def print_table():
    rows = [
        ("CPU for a relayed voice packet, µs", "relay ours", "relay rtpengine", "rtpengine"),
        ("Highest rate on one core, thousands a second", "rate ours", "rate rtpengine", "rtpengine"),
        ("The same with `segmentation_offload`", "rate offload", "rate rtpengine", "rtpengine"),
        ("CPU for a copy in a fan-out to 100, µs", "fan-out ours", "fan-out bare", "bare `sendmmsg`"),
        *((f"{work}, `{build}`, ns", f"{name} {build}", f"{name} openssl", "libsrtp on OpenSSL")
          for work, name in [("Floor message", "floor"), ("Protect 64 octets", "protect_64"), ("Protect 1200 octets", "protect_1200")]
          for build in ("aes-gcm", "aws-lc")),
        ("p99 latency, µs", "p99 ours", "p99 rtpengine", "rtpengine"),
        ("The same, both at rtpengine's rate", "p99 ours at rtpengine's rate", "p99 rtpengine", "rtpengine"),
        ("CPU for a packet with 100,000 legs, µs", "cost 100000", "cost 10000", "10,000 legs"),
        ("Call set-ups a second", "set-ups ours", "set-ups rtpengine", "rtpengine"),
    ]

    def shown(name):
        digits = lambda value: f"{value:.0f}" if value >= 100 else f"{value:.3g}"
        return f"{digits(median(name))} ({digits(min(samples[name]))} to {digits(max(samples[name]))})"

    print("| Work | Ours | Beside | | Ratio |\n|---|---|---|---|---|")
    for work, own, other, peer in (row for row in rows if row[1] in samples):
        print(f"| {work} | {shown(own)} | {peer} | {shown(other)} | {median(own) / median(other):.2f} |")
    print("", *(f"{name}: {shown(name)}" for name in samples if not any(name in row for row in rows)), sep="\n")


PARTS = {part.__name__: part for part in (relay_cost, highest_rate, fan_out, ciphers, scale, set_ups, flood)}
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"some of: {' '.join(PARTS)}")
parser.add_argument("--rounds", type=int, default=5)
parser.add_argument("--plot", help="where to write the latency plot, as SVG")
arguments = parser.parse_args()
MEASURE = prepare()
os.sched_setaffinity(0, CORES[:1])
for part in arguments.parts:
    for _ in range(arguments.rounds):
        PARTS[part]()
print_table()
if arguments.plot:
    percentiles = {"p50": "median", "p90": "90%", "p99": "99%", "p999": "99.9%"}
    paces = {name: f"{0.7 * median(f'rate {name}'):.0f},000/s" for name in ("ours", "rtpengine")}
    labels = {
        "ours": f"mcx-gateway at {paces['ours']}",
        "ours at rtpengine's rate": f"mcx-gateway at {paces['rtpengine']}",
        "rtpengine": f"rtpengine at {paces['rtpengine']}",
        "direct": f"no relay at {paces['rtpengine']}",
    }
    lines = {label: [median(f"{percentile} {name}") for percentile in percentiles] for name, label in labels.items()}
    pathlib.Path(arguments.plot).write_text(plot.latency_svg(list(percentiles.values()), lines))
