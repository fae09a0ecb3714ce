"""Two hosts in network namespaces of their own, joined by a veth pair. Needs root and iproute2."""

import contextlib
import ctypes
import os
import subprocess
import time

CLONE_NEWNET = 0x40000000
ADDRESSES = [("192.0.2.1", "2001:db8::1"), ("192.0.2.2", "2001:db8::2")]
LINK = "wire"


def ip(words):
    return subprocess.run(["ip", *words.split()], check=True, stdout=subprocess.PIPE, text=True).stdout


def enter(name):
    """Moves this thread. Sockets and child processes stay where they were made."""
    with open(f"/run/netns/{name}") as namespace:
        move_to(namespace)


def move_to(namespace):
    if ctypes.CDLL(None, use_errno=True).setns(namespace.fileno(), CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns")


@contextlib.contextmanager
def returning_home():
    with open("/proc/thread-self/ns/net") as home:
        try:
            yield
        finally:
            move_to(home)


@contextlib.contextmanager
def host_pair():
    names = [f"mcx-{os.getpid()}-{side}" for side in "ab"]
    with contextlib.ExitStack() as cleanup:
        for name in names:
            ip(f"netns add {name}")
            cleanup.callback(ip, f"netns delete {name}")
        ip(f"link add {LINK} netns {names[0]} type veth peer {LINK} netns {names[1]}")
        for name, (ipv4, ipv6) in zip(names, ADDRESSES):
            for words in (f"addr add {ipv4}/24 dev {LINK}", f"addr add {ipv6}/64 dev {LINK} nodad", "link set lo up", f"link set {LINK} up"):
                ip(f"-n {name} {words}")
        # IPv6 has no multicast route until the kernel has seen the carrier.
        for name in names:
            for _ in range(100):
                if "ff00::" in ip(f"-n {name} -6 route show table local dev {LINK}"):
                    break
                time.sleep(0.05)
        yield names
