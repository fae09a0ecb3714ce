"""A gateway's host and a far host, in network namespaces of their own, joined by a veth pair."""

import array
import contextlib
import dataclasses
import fcntl
import os
import socket
import struct
import subprocess
from collections.abc import Iterator

from . import namespaces

SIOCETHTOOL = 0x8946


@dataclasses.dataclass
class Host:
    """A namespace. Its device has the same name, which no other on the machine has."""

    name: str
    ipv4: str
    ipv6: str

    @property
    def wrapper(self) -> list[str]:
        return ["ip", "netns", "exec", self.name]

    def ip(self, words: str) -> str:
        return namespaces.ip(f"-n {self.name} {words}")

    def mac(self) -> str:
        return self.ip(f"-brief link show dev {self.name}").split()[2]

    def write(self, path: str, value: int) -> None:
        """Writes to a file of this namespace under /sys or /proc."""
        command = [*self.wrapper, "tee", path]
        subprocess.run(command, input=str(value), text=True, stdout=subprocess.DEVNULL, check=True)

    @contextlib.contextmanager
    def entered(self) -> Iterator[None]:
        """Sockets and processes that this thread makes meanwhile are on this host."""
        with namespaces.returning_home():
            namespaces.enter(self.name)
            yield


@contextlib.contextmanager
def host_pair(queues: int = 1) -> Iterator[tuple[Host, Host]]:
    own = Host(f"own{os.getpid()}", *namespaces.ADDRESSES[0])
    far = Host(f"far{os.getpid()}", *namespaces.ADDRESSES[1])
    with contextlib.ExitStack() as cleanup:
        for host in (own, far):
            namespaces.ip(f"netns add {host.name}")
            cleanup.callback(namespaces.ip, f"netns delete {host.name}")
        ends = [f"name {host.name} netns {host.name} numrxqueues {queues} numtxqueues {queues}" for host in (own, far)]
        namespaces.ip(f"link add {ends[0]} type veth peer {ends[1]}")
        for host in (own, far):
            host.write(f"/proc/sys/net/ipv6/conf/{host.name}/accept_dad", 0)
            host.ip(f"addr add {host.ipv4}/24 dev {host.name}")
            host.ip(f"addr add {host.ipv6}/64 dev {host.name} nodad")
            host.ip("link set lo up")
            host.ip(f"link set dev {host.name} up")
        yield own, far


def ethtool(host: Host, command: int, value: int) -> None:
    """Runs one of the commands of `linux/ethtool.h` that take a single number."""
    argument = array.array("I", [command, value])
    with host.entered(), socket.socket() as handle:
        fcntl.ioctl(handle, SIOCETHTOOL, struct.pack("16sP16x", host.name.encode(), argument.buffer_info()[0]))
