#!/usr/bin/env python3
"""Runs the gateway with network.xdp between network namespaces, and checks what the fast path takes,
what it leaves to the kernel, and what it sends. The libsrtp and crash checks then run over it.
The metrics prove each time which way the packets went. Needs root.

Debian packages: gcc iproute2 libsrtp2-dev tshark
"""

import collections
import contextlib
import itertools
import pathlib
import re
import runpy
import signal
import socket
import struct
import subprocess
import sys
import time
from unittest import mock

import lib.gateway
from lib import mcptt, veth
from lib.gateway import Gateway, check
from lib.mcptt import FarEnd, address_of, floor_message, rtp

ETH_P_ALL, IPV4, IPV6, VLAN = 3, 0x0800, 0x86DD, 0x8100
ETHTOOL_SFLAGS = 0x26
CAPABILITIES = ["setpriv", "--bounding-set=-all,+bpf,+perfmon,+net_admin,+net_raw,+ipc_lock"]
FALLBACK = "cannot use AF_XDP"
UNLIMITED = "limits.relay_packets_per_s = 0"
sequence = itertools.count(1)


class XdpGateway(Gateway):
    """On `own`, with only the documented capabilities. Its API is reached through the same device."""

    def __init__(self, own, settings, devices=None, privileges=CAPABILITIES):
        settings += f"\nnetwork.xdp = {devices or [own.name]}\napi.allow_insecure_remote_access = true"
        super().__init__(settings, [*own.wrapper, *privileges], own.ipv4)

    def counts(self):
        metrics = self.metrics()
        total = {
            name: sum(value for series, value in metrics.items() if series.startswith(f"mcx_packets_{name}_total"))
            for name in ("received", "sent", "unsent")
        }
        fast = {f"xdp {name}": metrics[f"mcx_xdp_packets_{name}_total"] for name in ("received", "sent", "damaged")}
        # A gateway whose control thread is busy may not have this one yet.
        return collections.Counter(total | fast | {"kernel drops": metrics.get("mcx_kernel_drops_total", 0)})

    def settled_counts(self):
        # The worker counts a packet just after it has left. It answers this only after that.
        self.request("GET", "/v1/calls/0/status")
        return self.counts()

    def rise(self, action):
        before = self.settled_counts()
        action()
        return dict(self.settled_counts() - before)


class Relay:
    """A call between a handset and a server."""

    def __init__(self, gateway, name, host):
        self.gateway, self.name = gateway, name
        self.handset, self.server = FarEnd(host=host), FarEnd(host=host)
        gateway.call(name, {"a": {"peer": self.handset, "upstream": self.server}}, role="participating")

    def talk(self, size=21, count=1):
        packets = [rtp(next(sequence), 7, bytes(size)) for _ in range(count)]
        for packet in packets:
            self.handset.send("media", packet)
        if [self.server.media.recv(4096) for _ in packets] != packets:
            raise SystemExit("FAILED: voice was changed or reordered")

    def status(self, side):
        return self.gateway.request("GET", f"/v1/calls/{self.name}/status")["legs"]["a"][side]

    def await_fast_path(self):
        eventually("voice is sent through AF_XDP", lambda: "xdp sent" in self.gateway.rise(self.talk))

    def gets_through(self):
        self.handset.send("media", rtp(next(sequence), 7))
        self.server.media.settimeout(0.1)
        try:
            return bool(self.server.media.recv(4096))
        except TimeoutError:
            return False
        finally:
            self.server.media.settimeout(10)


def eventually(name, condition):
    deadline = time.monotonic() + 20
    while not condition():
        if time.monotonic() > deadline:
            raise SystemExit(f"FAILED: waiting until {name}")
        time.sleep(0.02)


def passed(count, received=True, sent=True):
    """The rise in the counts when `count` packets are relayed."""
    fast = {"xdp received": count * received, "xdp sent": count * sent}
    return {"received": count, "sent": count} | {name: value for name, value in fast.items() if value}


def checksum(data):
    return 0xFFFF - int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF


def packed(host):
    return socket.inet_pton(socket.AF_INET6 if ":" in host else socket.AF_INET, host)


def frame(macs, source, to, payload, vlan=None, traffic_class=0, hop_limit=64):
    """An Ethernet frame as the gateway is to send it. `macs` are the destination and the source."""
    addresses, length = packed(source[0]) + packed(to[0]), 8 + len(payload)
    udp = struct.pack("!HHH", source[1], to[1], length)
    udp += struct.pack("!H", checksum(addresses + struct.pack("!HH", 17, length) + udp + payload)) + payload
    if ":" in to[0]:
        ip = struct.pack("!HIHBB", IPV6, 6 << 28 | traffic_class << 20, length, 17, hop_limit)
    else:
        ip = struct.pack("!BBHHHBB", 0x45, traffic_class, 20 + length, 0, 0x4000, hop_limit, 17)
        ip = struct.pack("!H", IPV4) + ip + struct.pack("!H", checksum(ip + addresses) % 0xFFFF)
    tag = b"" if vlan is None else struct.pack("!HH", VLAN, vlan)
    return bytes.fromhex("".join(macs).replace(":", "")) + tag + ip + addresses + udp


def tap(host):
    wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    wire.bind((host.name, ETH_P_ALL))
    wire.settimeout(10)
    return wire


def check_frames(name, relay, own, far, **fields):
    """Compares a frame on the wire, with its checksums and DSCP, with one that is built here."""
    relay.await_fast_path()
    check(f"{name}: voice", relay.gateway.rise(lambda: relay.talk(count=100)), passed(100))
    with tap(far) as wire:
        packet = rtp(next(sequence), 7, b"an odd length")
        relay.handset.send("media", packet)
        relay.server.media.recv(2048)
        own_mac = bytes.fromhex(own.mac().replace(":", ""))
        while not ((seen := wire.recv(2048)).endswith(packet) and seen[6:12] == own_mac):
            pass
    ends = address_of(relay.server.local["media"]), relay.server.media.getsockname()
    expected = frame([far.mac(), own.mac()], *ends, packet, **{"traffic_class": 0xB8, **fields})
    check(f"{name}: headers, checksums and DSCP", seen.hex(), expected.hex())


def check_family(name, relay, own, far):
    gateway, handset, server = relay.gateway, relay.handset, relay.server
    check_frames(name, relay, own, far)

    def request_floor():
        handset.send("floor", floor_message(mcptt.REQUEST, 1))
        server.floor.recv(2048)

    check(f"{name}: floor control", gateway.rise(request_floor), passed(1))
    check(f"{name}: fragments go through the sockets", gateway.rise(lambda: relay.talk(1600)), passed(1, False, False))

    def inject(payload, to=None, source=None, mac=None, vlan=None, damage=0):
        ends = source or handset.media.getsockname(), to or address_of(handset.local["media"])
        whole = frame([mac or own.mac(), far.mac()], *ends, rtp(next(sequence), 7, payload), vlan)
        with tap(far) as wire:
            wire.send(whole[:-1] + bytes([whole[-1] ^ damage]))

    def inject_all():
        port, is_ipv6 = address_of(handset.local["media"])[1], ":" in handset.media.getsockname()[0]
        inject(b"damaged", damage=1)
        inject(b"for another MAC address", mac="02:00:00:00:00:99")
        inject(b"for another host", to=("2001:db8::99" if is_ipv6 else "192.0.2.99", port))
        inject(b"on a VLAN that the host is not on", vlan=9)
        inject(b"with a priority tag", vlan=5 << 13)
        check(f"{name}: only what is ours and intact is relayed", server.media.recv(2048)[12:], b"with a priority tag")

    check(f"{name}: the rest is left to the kernel", gateway.rise(inject_all), passed(1) | {"xdp damaged": 1})


def check_neighbours(relay, own, far):
    gateway = relay.gateway
    far.ip(f"addr add 192.0.2.3/24 dev {far.name}")
    far.ip(f"neigh replace {own.ipv4} lladdr {own.mac()} dev {far.name}")
    unknown = Relay(gateway, "unknown", "192.0.2.3")
    check("an unknown neighbour is left to the sockets", gateway.rise(unknown.talk), passed(1, sent=False))
    unknown.await_fast_path()

    # The far host does not announce its new address, so the kernel has to be made to probe it.
    timers = {"base_reachable_time_ms": 200, "delay_first_probe_time": 0, "retrans_time_ms": 100, "ucast_solicit": 1}
    for name, value in timers.items():
        own.write(f"/proc/sys/net/ipv4/neigh/{own.name}/{name}", value)
    own.ip(f"neigh change 192.0.2.3 lladdr {far.mac()} dev {own.name} nud stale")
    far.ip(f"link set dev {far.name} address 02:00:00:00:00:02")
    far.ip(f"neigh replace {own.ipv4} lladdr {own.mac()} dev {far.name}")
    eventually("the changed neighbour is found", unknown.gets_through)
    own.ip(f"neigh replace {far.ipv4} lladdr {far.mac()} dev {own.name}")
    own.ip(f"neigh replace 192.0.2.3 lladdr {far.mac()} dev {own.name}")
    check_frames("a changed neighbour", Relay(gateway, "changed", "192.0.2.3"), own, far)
    check_frames("a neighbour that was changed by hand", relay, own, far)


def check_routes(gateway, own, far):
    far.ip("addr add 198.51.100.1/32 dev lo")
    own.ip(f"route add 198.51.100.0/24 via {far.ipv4} mtu 600 hoplimit 9")
    relay = Relay(gateway, "routed", "198.51.100.1")
    check_frames("through a router", relay, own, far, hop_limit=9)

    def mixed_sizes():
        packets = [rtp(next(sequence), 7, bytes(size)) for size in (560, 561, 560)]
        with stopped(gateway):
            for packet in packets:
                relay.handset.send("media", packet)
        check("the order of a flow is kept", [relay.server.media.recv(2048) for _ in packets] == packets, True)

    check("the route's MTU is kept", gateway.rise(mixed_sizes), passed(3) | {"xdp sent": 2})
    own.ip("route replace prohibit 198.51.100.0/24")
    eventually("a failed send is counted", lambda: "unsent" in gateway.rise(relay.gets_through))


def check_vlan(own, far):
    command = f"ip -n {own.name} link add link {own.name} name tagged type vlan id 7"
    if subprocess.run(command.split(), check=False).returncode:
        print("skipped: this kernel has no VLAN devices")
        return
    far.ip(f"link add link {far.name} name tagged type vlan id 7")
    for host, address in (own, "203.0.113.1"), (far, "203.0.113.2"):
        # Otherwise veth carries the tag beside the frame, where XDP does not see it.
        veth.ethtool(host, ETHTOOL_SFLAGS, 0)
        host.ip(f"addr add {address}/24 dev tagged")
        host.ip("link set tagged up")
    with XdpGateway(own, 'network.bind = "203.0.113.1"\nnetwork.workers = 1') as gateway:
        relay = Relay(gateway, "0", "203.0.113.2")
        relay.await_fast_path()
        check("on a VLAN", gateway.rise(lambda: relay.talk(count=100)), passed(100))


@contextlib.contextmanager
def stopped(gateway):
    gateway.process.send_signal(signal.SIGSTOP)
    states = list(pathlib.Path(f"/proc/{gateway.process.pid}/task").glob("*/status"))
    eventually("the gateway has stopped", lambda: all("(stopped)" in state.read_text() for state in states))
    try:
        yield
    finally:
        gateway.process.send_signal(signal.SIGCONT)


def check_overload(relay):
    """The flood is more than all the frames of a queue, so that floor control needs some of its own."""
    flood, ring = 20_000, 16_384
    gateway, before = relay.gateway, relay.gateway.counts()
    flooded = Relay(gateway, "flooded", relay.handset.media.getsockname()[0])
    with stopped(gateway):
        for _ in range(flood):
            flooded.handset.send("media", rtp(next(sequence), 7))
        relay.handset.send("floor", floor_message(mcptt.REQUEST, 1))
    check("floor control gets through a full ring of media", relay.server.floor.recv(2048)[8:12], b"MCPT")
    rise = collections.Counter()

    def all_are_counted():
        nonlocal rise
        rise = gateway.counts() - before
        return rise["xdp received"] + rise["kernel drops"] == flood + 1

    eventually("every packet is counted", all_are_counted)
    check("what found no room counts as the kernel's drops", rise["kernel drops"], flood - ring)


def check_failed_sends(relay, own, far):
    """veth drops a frame that is too long for its other end. The far host sends these in fragments."""
    far.ip(f"link set dev {far.name} mtu 1280")
    far.ip(f"route add {own.ipv4} dev {far.name} mtu 600")
    relay.await_fast_path()

    def send(sizes):
        with stopped(relay.gateway):
            for size in sizes:
                relay.handset.send("media", rtp(next(sequence), 7, bytes(size)))
        for _ in range(sizes.count(700)):
            relay.server.media.recv(2048)

    send([1400])
    eventually("the hop has counted a failed send", lambda: relay.status("upstream")["packets"]["send_failed"] == 1)
    check(
        "a frame that the device drops is counted on its hop",
        relay.status("upstream")["last_send_failure"],
        "queue_full",
    )
    rise = relay.gateway.rise(lambda: send([1400, 1400, 700, 1400, 700, 700]))
    check("it costs no other frame of its batch", rise, {"received": 6, "sent": 3, "xdp sent": 3, "unsent": 3})
    far.ip(f"route delete {own.ipv4}")
    far.ip(f"link set dev {far.name} mtu 1500")


def check_arrival_time(relay):
    with stopped(relay.gateway):
        before = time.time()
        relay.handset.send("media", rtp(next(sequence), 7))
        after = time.time()
        time.sleep(0.5)
    relay.server.media.recv(2048)
    arrived = relay.status("peer")["last_packet_at_ms"] / 1000
    check("a packet that has waited keeps the time of its arrival", before - 0.2 < arrived < after + 0.2, True)


def check_one_worker(own, far):
    settings = f'network.bind = ["{own.ipv4}", "{own.ipv6}"]\nnetwork.workers = 1\n{UNLIMITED}'
    with XdpGateway(own, settings) as gateway:
        relay = Relay(gateway, "0", far.ipv4)
        check_family("IPv4", relay, own, far)
        check_family("IPv6", Relay(gateway, "ipv6", far.ipv6), own, far)
        check_arrival_time(relay)
        check_failed_sends(relay, own, far)
        check_routes(gateway, own, far)
        check_overload(relay)
        check_other_traffic(relay, own, far)
        check_neighbours(relay, own, far)
        check("the program is attached", "prog/xdp" in own.ip(f"link show dev {own.name}"), True)
        gateway.kill()
        eventually("the program has gone", lambda: "xdp" not in own.ip(f"link show dev {own.name}"))
        print("ok: the program goes after kill -9")


def check_other_traffic(relay, own, far):
    gateway = relay.gateway
    ended = Relay(gateway, "ended", far.ipv6)
    for name in ("ended", "ipv6"):
        gateway.request("DELETE", f"/v1/calls/{name}")
    own.ip(f"addr add 192.0.2.7/24 dev {own.name}")
    cases = {
        "another port": (own.ipv4, 9000),
        "the gateway's port on another address": ("192.0.2.7", address_of(relay.handset.local["media"])[1]),
        "a port that the gateway has closed": address_of(ended.handset.local["media"]),
    }
    for name, address in cases.items():
        gateway.request("GET", "/v1/calls/0/status")
        with own.entered():
            other_program = mcptt.udp(*address)
        with other_program, mcptt.udp(far.ipv6 if ":" in address[0] else far.ipv4) as sender:
            sender.sendto(b"not ours", address)
            check(f"another program gets {name}", other_program.recv(64), b"not ours")


def check_wildcard(own, far):
    own.ip(f"addr add 192.0.2.8/24 dev {own.name}")
    settings = f'network.bind = "::"\nnetwork.advertise = ["192.0.2.8", "{own.ipv6}"]\nnetwork.workers = 1'
    with XdpGateway(own, settings + "\nnetwork.dscp = 10", ["absent0", own.name]) as gateway:
        for name, host in ("0", far.ipv4), ("ipv6", far.ipv6):
            check_frames(f"a wildcard, to {host}", Relay(gateway, name, host), own, far, traffic_class=40)
        lines = [line for line in gateway.log.read_text().splitlines() if FALLBACK in line]
        check("one line names the device that is absent", ["absent0" in line for line in lines], [True])


def check_fallback(own, far):
    with XdpGateway(own, f'network.bind = "{own.ipv4}"', privileges=["setpriv", "--bounding-set=-all"]) as gateway:
        lines = [line for line in gateway.log.read_text().splitlines() if "AF_XDP" in line]
        check("one line says what is lacking", [FALLBACK in line and "CAP_BPF" in line for line in lines], [True])
        check("the sockets serve instead", gateway.rise(Relay(gateway, "0", far.ipv4).talk), passed(1, False, False))


def check_queues(own, far):
    """The far host spreads its flows over both queues, and the third worker has none."""
    with XdpGateway(own, f'network.bind = "{own.ipv4}"\nnetwork.workers = 3') as gateway:
        check("two of three workers have a queue", gateway.metrics()["mcx_xdp_queues"], 2)
        relays = [Relay(gateway, str(number), far.ipv4) for number in range(60)]

        def talk_in_all():
            for relay in relays:
                relay.talk()
            for number in range(3):
                gateway.request("GET", f"/v1/calls/{number}/status")

        eventually("two workers send through AF_XDP", lambda: gateway.rise(talk_in_all).get("xdp sent") == 40)
        rise = gateway.rise(talk_in_all)
        check(
            "what comes to another's queue takes the sockets", (rise["sent"], 0 < rise["xdp received"] < 40), (60, True)
        )


def run_over_fast_path(own, far, script, arguments):
    """Runs another script with its far ends on `far`. Returns the counts of its last gateway."""
    total = collections.Counter()

    class Counted(XdpGateway):
        def __init__(self, settings="network.workers = 1"):
            settings = re.sub(r"network\.bind = .*", "", settings)
            super().__init__(own, f'network.bind = "{own.ipv4}"\n{settings}')

        def __enter__(self):
            super().__enter__()
            if script == "interop-libsrtp.py":
                # Its bursts could be over before the resolver has found the path.
                Relay(self, "0", far.ipv4).await_fast_path()
                self.request("DELETE", "/v1/calls/0")
            return self

        def await_ready(self):
            super().await_ready()
            if "using AF_XDP" not in self.log.read_text():
                raise SystemExit(f"FAILED: a start without AF_XDP: {self.log.read_text()}")

        def __exit__(self, error, *_):
            try:
                if not error:
                    eventually("the fast path has carried packets", lambda: self.counts()["xdp sent"])
                    total.update(self.counts())
            finally:
                super().__exit__()

    with (
        mock.patch.object(lib.gateway, "Gateway", Counted),
        mock.patch.object(mcptt.udp, "__defaults__", (far.ipv4, 0)),
        mock.patch.object(FarEnd.__init__, "__defaults__", (None, far.ipv4)),
        mock.patch.object(sys, "argv", [script, *arguments]),
    ):
        runpy.run_path(str(pathlib.Path(__file__).with_name(script)), run_name="__main__")
    print(f"{script}: {dict(total)}")
    return total


def check_libsrtp(own, far):
    total = run_over_fast_path(own, far, "interop-libsrtp.py", [])
    check("all of those packets came through AF_XDP", total["xdp received"], total["received"])
    check("and most left through it", total["xdp sent"] > total["sent"] / 2, True)


def check_crashes(own, far):
    """With one queue, one of the two workers is on the fast path, and shares its keys with the other."""
    total = run_over_fast_path(own, far, "crash-test.py", ["--kills", "4", "--legs", "0"])
    check(
        "after the last crash, packets came and left through AF_XDP",
        min(total["xdp received"], total["xdp sent"]) > 0,
        True,
    )


PARTS = {
    "one-worker": (check_one_worker, 1),
    "wildcard": (check_wildcard, 1),
    "vlan": (check_vlan, 1),
    "fallback": (check_fallback, 1),
    "queues": (check_queues, 2),
    "libsrtp": (check_libsrtp, 1),
    "crashes": (check_crashes, 1),
}
for part in sys.argv[1:] or PARTS:
    run, queue_count = PARTS[part]
    with veth.host_pair(queue_count) as hosts, hosts[1].entered():
        run(*hosts)
