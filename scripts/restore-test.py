#!/usr/bin/env python3
"""Restores a state folder and an etcd in several ways, and reads the SRTCP indexes that the gateway
sends afterwards. Each must be above all earlier ones under its key, whatever the SSRC.

With an `etcdutl` on the path, etcd is restored with `--bump-revision --mark-compacted`. Otherwise
their effect is reproduced.

Needs root. Debian packages: etcd-client etcd-server gcc iproute2 libsrtp2-dev
"""

import argparse
import contextlib
import random
import shutil
import struct

from lib import mcptt
from lib.cluster import Etcd, Network, Node, wait_for
from lib.gateway import check
from lib.libsrtp import Endpoint
from lib.mcptt import FarEnd, floor_message
from lib.namespaces import returning_home

DICTATED_SSRC = 0x1234
LOST_WRITES = "etcd has lost writes"


class Call:
    """A relayed call. The server's messages reach the handset under its CSK, and libsrtp opens them."""

    def __init__(self, node, name, **peer_fields):
        self.name, self.peer_fields = name, peer_fields
        self.handset = FarEnd(node.key(f"{name}-csk", mcptt.CSK))
        self.server = FarEnd(node.key(f"{name}-spk", mcptt.SPK))
        self.handset.floor.settimeout(0.5)
        self.sealer, self.ssrc = Endpoint(self.server.key.master(6)), random.getrandbits(31)
        self.put(node)

    def put(self, node):
        for end in self.handset, self.server:
            node.request("PUT", f"/v1/keys/{end.key.name}", end.key.document())
        leg = {"peer": {**self.handset.hop(), **self.peer_fields}, "upstream": self.server.hop()}
        node.request("PUT", f"/v1/calls/{self.name}", {"role": "participating", "legs": {"alice": leg}})

    def replace_key(self, node):
        self.handset.key = node.key(self.handset.key.name, mcptt.CSK)

    def relay(self, node):
        """Passes on one message, and returns its SSRC and index."""
        self.server.local = node.request("GET", f"/v1/calls/{self.name}/legs/alice")["upstream"]["local"]
        self.server.send("floor", self.sealer.protect(floor_message(mcptt.IDLE, self.ssrc)))
        packet = self.handset.floor.recv(2048)
        Endpoint(self.handset.key.master(6)).unprotect(packet)
        ssrc, index = struct.unpack("!II", packet[4:8] + packet[-8:-4])
        return ssrc, index & 0x7FFFFFFF

    def sample(self, node):
        return wait_for(f"{self.name} to flow", lambda: self.relay(node))


def check_safe(what, before, after):
    check(f"{what}: the index goes on upward, under a new SSRC", (after[1] > before[1], after[0] != before[0]), (True, True))


def folder_of(node):
    return node.network.folder / node.name


def outlive_a_backup(network, name, **peer_fields):
    """Returns a stopped gateway, its backup, and a call from before and one from after the backup."""
    node = Node.on_loopback(network, name, etcd=None).start()
    old = Call(node, "old", **peer_fields)
    node.kill()
    backup = {file: file.read_bytes() for file in folder_of(node).iterdir() if file.name != "lock"}
    new = Call(node.start(), "new", **peer_fields)
    node.kill()
    node.start()
    for call in old, new:
        call.last = call.sample(node)
    node.kill()
    return node, backup, old, new


def put_back(backup, unseen):
    """In place. Without the count of commits that is as hard to see as a snapshot of the disk."""
    for file, content in backup.items():
        file.write_bytes(content)
        if unseen and file.name.startswith("commits"):
            file.unlink()


def files(network):
    node, backup, old, _ = outlive_a_backup(network, "in-place")
    put_back(backup, unseen=False)
    _, index = old.sample(node.start())
    check("files restored in place are recognised", (index > old.last[1], node.log.read_text().count("is a copy")), (True, 1))
    node.kill()

    node, backup, old, _ = outlive_a_backup(network, "unseen")
    put_back(backup, unseen=True)
    check("without the procedure, an unseen restore takes the index back", old.sample(node.start())[1] < old.last[1], True)
    node.kill()

    node, backup, old, new = outlive_a_backup(network, "procedure")
    put_back(backup, unseen=True)
    (folder_of(node) / "restored").touch()
    # The first run ends before it has sent anything.
    new.put(node.start())
    node.kill()
    node.start()
    check_safe("the procedure, for a key in the backup", old.last, old.sample(node))
    check_safe("the procedure, for a later key that is put again", new.last, new.sample(node))
    old.replace_key(node)
    check("a replaced key starts at 2^24 or above", old.sample(node)[1] >= 1 << 24, True)


def outlive_a_snapshot(network, etcd, name, **peer_fields):
    """Returns two nodes and a call. It was on the first in the snapshot, and has moved to the second."""
    settings = f'cluster.prefix = "/mcx-gateway/{name}/"\nnetwork.workers = 1\n'
    first, second = (Node.on_loopback(network, f"{name}-{n}", f'{settings}network.ports = "30{n}00-30{n}99"').start() for n in (1, 2))
    call = Call(first, "call", **peer_fields)
    call.sample(first)
    etcd.save()
    first.drain()
    wait_for("the call to move", lambda: second.request("GET", "/v1/calls/call")["node"] == second.name)
    call.last = call.sample(second)
    return first, second, call


def running(network):
    etcd = Etcd(network, ["127.0.0.1"])
    _, node, call = outlive_a_snapshot(network, etcd, "running")
    etcd.restore(bump=True)
    wait_for("the call to be inherited anew", lambda: node.log.read_text().count("taken over calls=") == 2)
    check("a running node recognises a restore that raises the revision", LOST_WRITES in node.log.read_text(), True)
    check_safe("a running node", call.last, call.sample(node))


def stopped(network):
    etcd = Etcd(network, ["127.0.0.1"])
    late, node, call = outlive_a_snapshot(network, etcd, "stopped")
    node.kill()
    etcd.compact()
    call.last = call.sample(node.start())
    check("a restart and a compaction are no restore", LOST_WRITES in node.log.read_text(), False)
    node.kill()
    etcd.restore(bump=True)
    check_safe("a node that was down", call.last, call.sample(node.start()))
    recorded = etcd.rows("stopped/shared/restored")
    late.start()
    check("a node that comes later recognises it too", LOST_WRITES in late.log.read_text(), True)
    check("the restore is recorded once", (len(recorded), etcd.rows("stopped/shared/restored")), (1, recorded))


def procedure(network):
    etcd = Etcd(network, ["127.0.0.1"])
    holder, other, call = outlive_a_snapshot(network, etcd, "procedure")
    other.kill()
    etcd.restore(bump=True)
    # As on new hosts, so that neither can recognise anything.
    for node in holder, other:
        (folder_of(node) / "nodes" / node.name / "witness").unlink()
    (folder_of(other) / "restored").touch()
    other.start(), holder.start()
    check_safe("the procedure, on whichever node has the call", call.last, call.sample(holder))
    call.replace_key(holder)
    check("a replaced key starts at 2^24 or above", call.sample(holder)[1] >= 1 << 24, True)


def check_stops_until_replaced(what, node, call):
    def is_refused():
        with contextlib.suppress(TimeoutError):
            raise SystemExit(f"FAILED: {what}: sent {call.relay(node)} under a key in doubt")
        return node.metrics()['mcx_packets_dropped_total{reason="no_index"}']

    wait_for("a message to be refused", is_refused)
    wait_for("the log to say why", lambda: "replace this key" in node.log.read_text())

    def keys_in_doubt():
        return sum(key.get("in_doubt", False) for key in node.request("GET", "/v1/keys")["items"])

    before = keys_in_doubt()
    call.replace_key(node)
    check(f"{what}: the list of keys marks a key until it is replaced", before - keys_in_doubt(), 1)
    check(f"{what}: a dictated SSRC stops its key until that is replaced", call.sample(node)[0], DICTATED_SSRC)


def dictated(network):
    node, backup, old, new = outlive_a_backup(network, "dictated", send_ssrc=DICTATED_SSRC)
    put_back(backup, unseen=True)
    (folder_of(node) / "restored").touch()
    new.put(node.start())
    node.kill()
    check_stops_until_replaced("a state folder", node.start(), old)
    check("a later key that is put again goes on upward", new.sample(node)[1] > new.last[1], True)
    node.kill()

    etcd = Etcd(network, ["127.0.0.1"])
    _, node, call = outlive_a_snapshot(network, etcd, "dictated", send_ssrc=DICTATED_SSRC)
    node.kill()
    etcd.restore(bump=True)
    (folder_of(node) / "restored").touch()
    check_stops_until_replaced("etcd", node.start(), call)


PARTS = files, running, stopped, procedure, dictated
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", choices=[part.__name__ for part in PARTS])
print("etcdutl:", shutil.which("etcdutl") or "none, so its flags are reproduced")
for part in PARTS:
    if parser.parse_args().only in (None, part.__name__):
        with returning_home(), Network() as entered:
            part(entered)
