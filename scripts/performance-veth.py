#!/usr/bin/env python3
"""Measures the gateway through AF_XDP and through sockets, beside rtpengine and a bare sendmmsg loop,
between two network namespaces, and prints a table in Markdown. Needs root, two quiet cores and about
six minutes, after `cargo build --release --bins --bench measure`.

Debian packages: gcc iproute2 rtpengine-daemon, and linux-perf for --profile
"""

import argparse
import collections
import concurrent.futures
import contextlib
import functools
import json
import math
import os
import pathlib
import re
import resource
import shutil
import signal
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

os.chdir(pathlib.Path(__file__).parent.parent)
os.environ.setdefault("MCX_GATEWAY", "target/release/mcx-gateway")

from lib import ng
from lib.gateway import BINARY, TOKEN, Gateway
from lib.mcptt import address_of, text_of
from lib.testbed import Address, Generator, Relay, Testbed, Trial, open_testbed

CALLS, GROUPS, LISTENERS = 500, 20, 100
MAX_LOSS = 0.0001
# Six halvings of this range find the highest rate to within 6%.
RATES, RATE_TRIALS = (15_000, 600_000), 6
# What our workers give themselves.
PEER_PRIORITY = ["nice", "-n", "-10"]
SETTINGS = """network.workers = 1
state.audit_file = "/dev/null"
limits.talker_packets_per_s = 0
limits.relay_packets_per_s = 0
"""

Start = Callable[[Testbed], contextlib.AbstractContextManager[Relay]]
samples: dict[str, list[float]] = collections.defaultdict(list)
remarks: set[str] = set()


def note(name: str, value: float) -> None:
    samples[name].append(value)
    print(f"{name}: {value:.4g}", file=sys.stderr, flush=True)


def far_end(number: int) -> Address:
    """Each has an IP address and a port of its own."""
    return f"198.18.{number // 250}.{1 + number % 250}", 30_000 + 2 * number


def hop(number: int) -> dict[str, object]:
    return {"media": text_of(far_end(number)), "clear": True}


def relay_call(number: int) -> dict[str, object]:
    return {"role": "participating", "legs": {"0": {"peer": hop(number), "upstream": hop(CALLS + number)}}}


def members_of(group: int) -> list[int]:
    """The first one talks."""
    return [group + GROUPS * member for member in range(1 + LISTENERS)]


def group_call(group: int) -> dict[str, object]:
    legs = {str(leg): {"peer": hop(member)} for leg, member in enumerate(members_of(group))}
    return {"role": "controlling", "group": "sip:g@example.org", "floor_control": False, "legs": legs}


@contextlib.contextmanager
def ours(testbed: Testbed, xdp: bool, fans_out: bool = False) -> Iterator[Relay]:
    devices = [testbed.own.name] if xdp else []
    settings = [SETTINGS, f'network.bind = "{testbed.own.ipv4}"', f"network.xdp = {devices}", *arguments.set]
    with Gateway("\n".join(settings), testbed.on_relay_core) as gateway:

        def put(number: int) -> tuple[Address, int]:
            reply = gateway.request("PUT", f"/v1/calls/{number}", (group_call if fans_out else relay_call)(number))
            return far_end(number), address_of(reply["legs"]["0"]["peer"]["local"]["media"])[1]

        with concurrent.futures.ThreadPoolExecutor(8) as pool:
            flows = list(pool.map(put, range(GROUPS if fans_out else CALLS)))
        yield Relay(gateway.process.pid, flows, LISTENERS if fans_out else 1)
        metrics = gateway.metrics()
        share = metrics["mcx_xdp_packets_sent_total"] / max(1, metrics['mcx_packets_sent_total{stream="media"}'])
        received = max(1, metrics['mcx_packets_received_total{stream="media"}'])
        taken = metrics["mcx_xdp_packets_received_total"] / received
        if xdp and min(share, taken) < 0.9:
            raise SystemExit(f"the packets did not take the fast path:\n{gateway.log.read_text()}")
        if xdp:
            note("share sent through AF_XDP with the warm-up, %", 100 * share)


@contextlib.contextmanager
def running(command: list[str], **options: object) -> Iterator[subprocess.Popen]:
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextlib.contextmanager
def rtpengine(testbed: Testbed) -> Iterator[Relay]:
    """In userspace, with one thread, only forwarding."""
    options = f"--config-file=none --table=-1 --interface={testbed.own.ipv4} --foreground --log-stderr --log-level=2"
    options += " --num-threads=1 --port-min=10000 --port-max=19999 --listen-ng=127.0.0.1:2223"
    command = [*PEER_PRIORITY, *testbed.on_relay_core, "rtpengine", *options.split()]
    with running(command, stderr=subprocess.DEVNULL) as process:
        client = ng.Client(("127.0.0.1", 2223))
        for _ in range(200):
            with contextlib.suppress(ConnectionRefusedError):
                client.command("ping")
                break
            time.sleep(0.05)

        def negotiate(command: str, call: int, end: Address, **tags: str) -> int:
            host, port = end
            sdp = f"v=0\r\no=- 1 1 IN IP4 {host}\r\ns=-\r\nc=IN IP4 {host}\r\nt=0 0\r\n"
            sdp += f"m=audio {port} RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\n"
            reply = client.command(command, call_id=str(call), from_tag="a", sdp=sdp, ICE="remove", **tags)
            return int(re.search(r"m=audio (\d+)", reply["sdp"])[1])

        flows = []
        for call in range(CALLS):
            negotiate("offer", call, far_end(call))
            flows.append((far_end(call), negotiate("answer", call, far_end(CALLS + call), to_tag="b")))
        yield Relay(process.pid, flows)


@contextlib.contextmanager
def bare_fan_out(testbed: Testbed) -> Iterator[Relay]:
    port = 20_000
    command = [*PEER_PRIORITY, *testbed.on_relay_core, testbed.tool, "fan-out", str(port)]
    with running(command, stdin=subprocess.PIPE, text=True) as process:
        for group in range(GROUPS):
            print(*(part for member in members_of(group) for part in far_end(member)), file=process.stdin)
        process.stdin.close()
        yield Relay(process.pid, [(far_end(group), port) for group in range(GROUPS)], LISTENERS)


RELAYS: dict[str, Start] = {
    "xdp": functools.partial(ours, xdp=True),
    "sockets": functools.partial(ours, xdp=False),
    "rtpengine": rtpengine,
}
FAN_OUTS: dict[str, Start] = {
    "xdp": functools.partial(ours, xdp=True, fans_out=True),
    "sockets": functools.partial(ours, xdp=False, fans_out=True),
    "sendmmsg": bare_fan_out,
}


def in_turn(starts: dict[str, Start]) -> Iterator[tuple[str, Testbed]]:
    """Each contender in each round."""
    with open_testbed() as testbed:
        for _ in range(arguments.rounds):
            yield from ((name, testbed) for name in starts if name in arguments.only)


@contextlib.contextmanager
def warmed_up(start: Start, testbed: Testbed, napi_preempts: bool = False) -> Iterator[Generator]:
    with start(testbed) as relay, testbed.generator(relay, napi_preempts) as generator:
        generator.run(20_000 / relay.copies, 0.5)
        yield generator


def record_profile(name: str, generator: Generator, rate: float) -> None:
    """In a trial of its own, so that the figures do not pay for it. The last round's is kept."""
    path = arguments.profile / f"{name.replace(' ', '-')}.data"
    command = ["perf", "record", "-q", "-o", path, "-p", f"{generator.relay.pid},{generator.napi_thread}"]
    with subprocess.Popen(command) as perf:
        try:
            generator.run(rate, 2 * arguments.seconds)
        finally:
            perf.send_signal(signal.SIGINT)
    remarks.add(f"Profile: `perf report -i {path}`")


def measure_cost(row: str, starts: dict[str, Start], rate: float) -> None:
    for name, testbed in in_turn(starts):
        with warmed_up(starts[name], testbed) as generator:
            trial = generator.run(rate * arguments.scale, arguments.seconds)
            if arguments.profile:
                record_profile(f"{row} {name}", generator, rate * arguments.scale)
        note(f"{row} {name}", trial.microseconds)
        if trial.loss > 0.01 or not trial.kept_pace:
            remarks.add(f"In the {row} row, {name} lost over 1% of the packets or was sent too few.")
        if trial.refused > MAX_LOSS * trial.delivered:
            remarks.add(f"In the {row} row, some of {name}'s packets found the sink's ring full.")


def relay_cost() -> None:
    measure_cost("relay", RELAYS, 50_000)


def fan_out() -> None:
    measure_cost("fan-out", FAN_OUTS, 1_000)


def highest_rate() -> None:
    for name, testbed in in_turn(RELAYS):
        low, high = (rate * arguments.scale for rate in RATES)
        passed: Trial | None = None
        failed: Trial | None = None
        trials_left = RATE_TRIALS
        while trials_left:
            with warmed_up(RELAYS[name], testbed, napi_preempts=True) as generator:
                while trials_left:
                    trials_left -= 1
                    rate = math.sqrt(low * high)
                    trial = generator.run(rate, arguments.seconds / 2)
                    print(f"  {rate:.0f}/s: sent {trial.sent / trial.due:.1%}, lost {trial.loss:.3%}", file=sys.stderr)
                    if trial.loss >= MAX_LOSS or not trial.kept_pace:
                        # rtpengine does not recover from an overload, so each contender starts afresh.
                        high, failed = rate, trial
                        break
                    low, passed = rate, trial
        if not passed:
            remarks.add(f"In one round, {name} lost packets even at the lowest rate.")
            continue
        note(f"rate {name}", low / 1000)
        note(f"relay's core at that rate, {name}, %", passed.microseconds * low / 10_000)
        if not failed or failed.loss < MAX_LOSS:
            remarks.add(f"In one round, the generator or the range of rates was the limit for {name}.")
        if arguments.profile:
            with warmed_up(RELAYS[name], testbed, napi_preempts=True) as generator:
                record_profile(f"rate {name}", generator, low)


def memory() -> None:
    """Calls of ten members, each with a CSK of its own, of which 200 have talked."""
    calls = max(1, round(5_000 * arguments.scale))
    talking = min(calls, 200)
    with Gateway(SETTINGS) as gateway:
        empty = gateway.metrics()["process_resident_memory_bytes"]
        flags = f"--role controlling --calls {calls} --members 10 --talking {talking} --sockets {10 * talking}"
        command = [BINARY, "load", "--json", "--url", gateway.address, "--token", TOKEN, *flags.split()]
        command += ["--duration", "2", "--keep"]
        load = subprocess.run(command, check=False, capture_output=True, text=True, timeout=120)
        if not load.stdout:
            raise SystemExit(load.stderr)
        resident = json.loads(load.stdout)["gateway"]["resident_bytes"][1]
        note("memory", (resident - empty) / gateway.metrics()["mcx_legs"] / 1024)


def workers() -> None:
    profile = ["--profile=dev"] if "debug" in pathlib.Path(BINARY).parts else ["--release"]
    lines = subprocess.check_output(["cargo", "build", *profile, "--bench=measure", "--message-format=json"])
    artifacts = (json.loads(line) for line in lines.splitlines())
    bench = next(item["executable"] for item in artifacts if item.get("target", {}).get("kind") == ["bench"])
    for _ in range(3 * arguments.rounds):
        for kind, figures in json.loads(subprocess.check_output([bench, "workers", "7"])).items():
            for count in ("one", "two"):
                note(f"{kind} {count}", figures[count] / 1000)


def shown(name: str) -> str:
    middle, low, high = (
        f"{value:.0f}" if value >= 100 else f"{value:.3g}"
        for value in (statistics.median(samples[name]), min(samples[name]), max(samples[name]))
    )
    return middle if len(samples[name]) == 1 else f"{middle} ({low} to {high})"


def print_table() -> None:
    relay, rate = "CPU for a relayed packet at 50,000/s, µs", "Highest rate with under 0.01% loss, thousands/s"
    copy, two = "CPU for a copy in a fan-out to 100, µs", "Two workers in process, thousands/s"
    # The work, our figure, what it is set beside, and that figure.
    rows = [
        (f"{relay}: AF_XDP", "relay xdp", "rtpengine", "relay rtpengine"),
        (f"{relay}: AF_XDP", "relay xdp", "Our sockets", "relay sockets"),
        (f"{relay}: sockets", "relay sockets", "rtpengine", "relay rtpengine"),
        (f"{rate}: AF_XDP", "rate xdp", "rtpengine", "rate rtpengine"),
        (f"{rate}: AF_XDP", "rate xdp", "Our sockets", "rate sockets"),
        (f"{copy}: AF_XDP", "fan-out xdp", "Bare `sendmmsg`", "fan-out sendmmsg"),
        (f"{copy}: AF_XDP", "fan-out xdp", "Our sockets", "fan-out sockets"),
        (f"{two}: verified voice", "voice two", "One worker", "voice one"),
        (f"{two}: floor messages under one SPK", "floor two", "One worker", "floor one"),
    ]
    print("| Work | Ours | Beside | Ratio |\n|---|---|---|---|")
    for work, own, peer, other in rows:
        if own in samples and other in samples:
            ratio = statistics.median(samples[own]) / statistics.median(samples[other])
            print(f"| {work} | {shown(own)} | {peer} {shown(other)} | {ratio:.2f} |")
    if "memory" in samples:
        print(f"| Memory for a leg with its key, at 50,000 legs, on sockets, KiB | {shown('memory')} | | |")
    if arguments.scale != 1:
        remarks.add(f"The rates and the number of legs were {arguments.scale} times those named.")
    others = [f"{name}: {shown(name)}" for name in samples if name.endswith("%")]
    print("", *others, *sorted(remarks), sep="\n")


ROWS = {"relay": relay_cost, "rate": highest_rate, "fan-out": fan_out, "memory": memory, "workers": workers}
CONTENDERS = sorted(RELAYS | FAN_OUTS)
parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("rows", nargs="*", default=list(ROWS), help=f"some of: {' '.join(ROWS)}")
parser.add_argument("--only", nargs="+", default=CONTENDERS, choices=CONTENDERS, help="the contenders to run")
parser.add_argument("--rounds", type=int, default=3)
parser.add_argument("--seconds", type=float, default=3, help="the length of a trial; half of it in the rate row")
parser.add_argument("--scale", type=float, default=1, help="multiplies the rates and the number of legs")
parser.add_argument("--set", action="append", default=[], metavar="LINE", help="a setting for the traffic rows")
parser.add_argument("--profile", type=pathlib.Path, metavar="FOLDER", help="where to record a profile of each")
arguments = parser.parse_args()
if unknown := set(arguments.rows) - ROWS.keys():
    parser.error(f"no such row: {' '.join(unknown)}")
if arguments.profile and not shutil.which("perf"):
    print("perf is not installed, so no profile is recorded", file=sys.stderr)
    arguments.profile = None
if arguments.profile:
    arguments.profile.mkdir(parents=True, exist_ok=True)
resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
for row in arguments.rows:
    ROWS[row]()
print_table()
