"""A relay on one core and its traffic on another, with a veth pair that charges the relay as a card would.

Each end receives in a NAPI thread of its own, which is pinned to its side's core. The relay's cost is
the CPU time of its process and of its end's thread.
"""

import contextlib
import dataclasses
import json
import os
import pathlib
import subprocess
import tempfile
from collections.abc import Iterator

from . import veth
from .peers import cpu_seconds

ETHTOOL_STSO, ETHTOOL_SGRO = 0x1F, 0x2C
# Without the first two, half of a socket relay's cost is waking the other core.
NAPI_SETTINGS = {"gro_flush_timeout": 150_000, "napi_defer_hard_irqs": 100, "threaded": 1}
# Set aside for benchmarks (RFC 2544). The relay reaches them through the far host.
FAR_NETWORK = "198.18.0.0/15"

Address = tuple[str, int]


@dataclasses.dataclass
class Relay:
    """A running relay. Each flow is a far end's address and the relay's port for it."""

    pid: int
    flows: list[tuple[Address, int]]
    copies: int = 1


@dataclasses.dataclass
class Trial:
    due: float
    sent: int
    expected: int
    delivered: int
    # Of those delivered: the ones that were over 20 ms late at the end, and those that found the sink's ring full.
    late: int
    refused: int
    cpu_seconds: float

    @property
    def loss(self) -> float:
        return 1 - (self.delivered - self.late) / self.expected

    @property
    def kept_pace(self) -> bool:
        return self.sent >= 0.98 * self.due

    @property
    def microseconds(self) -> float:
        return 1e6 * self.cpu_seconds / self.delivered


@dataclasses.dataclass
class Testbed:
    own: veth.Host
    far: veth.Host
    tool: str
    relay_core: int
    load_core: int

    @property
    def on_relay_core(self) -> list[str]:
        return ["taskset", "-c", str(self.relay_core)]

    def place_napi_thread(self, host: veth.Host, core: int, preempts: bool) -> int:
        """Returns the thread's ID. One that preempts runs at once, as a card's interrupt would."""
        for path in pathlib.Path("/proc").glob("[0-9]*/comm"):
            with contextlib.suppress(FileNotFoundError, ProcessLookupError):
                if path.read_text().startswith(f"napi/{host.name}"):
                    thread = int(path.parent.name)
                    os.sched_setaffinity(thread, [core])
                    policy = os.SCHED_FIFO if preempts else os.SCHED_OTHER
                    os.sched_setscheduler(thread, policy, os.sched_param(int(preempts)))
                    return thread
        raise SystemExit(f"{host.name} has no NAPI thread")

    def refused_by_sink(self) -> int:
        return json.loads(self.own.ip(f"-json -stats link show dev {self.own.name}"))[0]["stats64"]["tx"]["dropped"]

    @contextlib.contextmanager
    def generator(self, relay: Relay, napi_preempts: bool = False) -> Iterator["Generator"]:
        words = [self.tool, "generate", self.far.name, self.far.mac(), self.own.mac(), self.own.ipv4]
        command = [*self.far.wrapper, "nice", "-n", "-10", "taskset", "-c", str(self.load_core), *words]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
            for (host, port), relay_port in relay.flows:
                print("flow", host, port, relay_port, file=process.stdin)
            # Once this has been answered, the sink is attached.
            print("run 0 0", file=process.stdin, flush=True)
            process.stdout.readline()
            self.place_napi_thread(self.far, self.load_core, True)
            yield Generator(self, relay, process, self.place_napi_thread(self.own, self.relay_core, napi_preempts))


@dataclasses.dataclass
class Generator:
    testbed: Testbed
    relay: Relay
    process: subprocess.Popen
    napi_thread: int

    def run(self, rate: float, seconds: float) -> Trial:
        refused, cpu = self.testbed.refused_by_sink(), self.cpu_seconds()
        print("run", rate, seconds, file=self.process.stdin, flush=True)
        sent, counted, late = map(int, self.process.stdout.readline().split())
        cpu = self.cpu_seconds() - cpu
        # What finds the sink's ring full has left the relay all the same.
        refused = self.testbed.refused_by_sink() - refused
        delivered = counted + refused
        if not delivered:
            raise SystemExit(f"none of {sent} packets was relayed")
        return Trial(rate * seconds, sent, sent * self.relay.copies, delivered, late, refused, cpu)

    def cpu_seconds(self) -> float:
        return cpu_seconds(self.relay.pid) + cpu_seconds(self.napi_thread)


@contextlib.contextmanager
def open_testbed() -> Iterator[Testbed]:
    """Meanwhile this thread is on the relay's host, and on the core of the load."""
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise SystemExit("two cores are needed")
    with tempfile.TemporaryDirectory() as folder, veth.host_pair() as (own, far), own.entered():
        source = pathlib.Path(__file__).parent.parent / "interop/veth-load.c"
        subprocess.run(["cc", "-O2", "-Wall", "-o", f"{folder}/veth-load", source], check=True)
        for host in (own, far):
            veth.ethtool(host, ETHTOOL_STSO, 0)
            veth.ethtool(host, ETHTOOL_SGRO, 1)
            for name, value in NAPI_SETTINGS.items():
                host.write(f"/sys/class/net/{host.name}/{name}", value)
        own.ip(f"neigh replace {far.ipv4} lladdr {far.mac()} dev {own.name}")
        own.ip(f"route add {FAR_NETWORK} via {far.ipv4}")
        os.sched_setaffinity(0, cores[:1])
        try:
            yield Testbed(own, far, f"{folder}/veth-load", cores[-1], cores[0])
        finally:
            os.sched_setaffinity(0, cores)
