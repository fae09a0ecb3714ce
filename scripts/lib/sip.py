"""Kamailio, SIPp and baresip, each run as Debian ships it."""

import cmath
import contextlib
import dataclasses
import math
import os
import pathlib
import re
import socket
import struct
import subprocess
import tempfile
import time
import wave
from collections.abc import Callable, Iterator

ROOT = pathlib.Path(__file__).resolve().parents[2]
PROXY = "127.0.0.1:5060"
RATE = 8000
# SIPp needs some header where a request has no route.
NO_ROUTE = "Subject: test"


def wait_until(what: str, holds: Callable[[], object]) -> None:
    deadline = time.monotonic() + 30
    while not holds():
        if time.monotonic() > deadline:
            raise SystemExit(f"FAILED: waited in vain until {what}")
        time.sleep(0.02)


def is_bound(address: str) -> bool:
    host, port = address.split(":")
    listed = f"{socket.inet_aton(host)[::-1].hex().upper()}:{int(port):04X} 00000000:0000"
    return listed in pathlib.Path("/proc/net/udp").read_text()


@contextlib.contextmanager
def running(command: list[str], folder: pathlib.Path, address: str) -> Iterator[subprocess.Popen]:
    """Runs a program from when it listens on `address`. A failure shows its output."""
    with open(folder / "output", "w") as output:
        process = subprocess.Popen(command, cwd=folder, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
    try:
        wait_until(f"{command[0]} listens", lambda: is_bound(address) or process.poll() is not None)
        yield process
    except BaseException:
        print(f"-- {command[0]}:", (folder / "output").read_text(errors="replace")[-2500:])
        raise
    finally:
        process.terminate()
        process.wait()


@contextlib.contextmanager
def kamailio(name: str, *defines: str) -> Iterator[None]:
    """Runs one of the shipped configurations."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["/usr/sbin/kamailio", "-f", f"{ROOT}/config/kamailio/{name}", "-DD", "-E", "-Y", folder]
        with running(command + [f"-A{define}" for define in defines], pathlib.Path(folder), PROXY):
            yield


@dataclasses.dataclass
class Message:
    text: str

    def header(self, name: str) -> str | None:
        found = re.search(rf"^{name}: *(.*)$", self.text, re.MULTILINE)
        return found[1] if found else None

    @property
    def status(self) -> int:
        return int(self.text.split()[1])

    @property
    def body(self) -> str:
        return self.text.partition("\n\n")[2].strip()


class Agent:
    """One side of one dialog. Each transaction is a run of SIPp, so that a test can act in between."""

    def __init__(self, user: str, address: str, folder: pathlib.Path) -> None:
        self.user, self.address = user, address
        self.folder = pathlib.Path(tempfile.mkdtemp(dir=folder))
        self.tag = f";tag={os.urandom(4).hex()}"
        self.own = f"<sip:{user}@example.org>{self.tag}"
        self.call_id = f"{os.urandom(6).hex()}/{user}@example.org"
        self.remote = self.target = ""
        self.route, self.number = NO_ROUTE, 0

    def dial(self, uri: str) -> None:
        self.remote, self.target = f"<{uri}>", uri

    def invite(self, body: str, content_type: str = "application/sdp", ack: str = "", via: bool = True) -> Message:
        """Returns the final reply. `via` says that a proxy stays in the dialog."""
        (self.folder / "ack-body").write_text(ack, newline="\r\n")
        route = f"Route: <sip:{PROXY};lr>" if via else NO_ROUTE
        reply = self.request("invite", body, type=content_type, ack_route=route)
        if reply.status == 200:
            self.remote, self.target, self.route = reply.header("To"), reply.header("Contact").strip("<>"), route
        return reply

    def bye(self) -> None:
        self.request("bye", "")

    def request(self, scenario: str, body: str, **keys: str) -> Message:
        self.number += 1
        keys |= {"from": self.own, "to": self.remote, "target": self.target, "route": self.route}
        command = [*self.command(scenario, body, number=str(self.number), **keys), "-cid_str", self.call_id, PROXY]
        with running(command, self.folder, self.address) as process:
            return self.received(process)[-1]

    @contextlib.contextmanager
    def expecting(self, scenario: str, body: str = "") -> Iterator[list[Message]]:
        """Answers the request that the block causes. Afterwards, the list has what came."""
        messages: list[Message] = []
        command = self.command(scenario, body, tag="" if self.remote else self.tag)
        with running(command, self.folder, self.address) as process:
            yield messages
            messages += self.received(process)
        if scenario == "answer" and not self.remote:
            invite = messages[0]
            self.call_id, self.remote = invite.header("Call-ID"), invite.header("From")
            self.own, self.target = invite.header("To") + self.tag, invite.header("Contact").strip("<>")
            self.route = f"Route: {invite.header('Record-Route')}"

    def command(self, scenario: str, body: str, **keys: str) -> list[str]:
        (self.folder / "body").write_text(body, newline="\r\n")
        (self.folder / "messages").unlink(missing_ok=True)
        host, port = self.address.split(":")
        command = ["sipp", "-sf", f"{ROOT}/scripts/interop/sipp/{scenario}.xml", "-i", host, "-p", port]
        command += ["-mi", host, "-ci", host, "-m", "1", "-nostdin", "-timeout", "30s", "-timeout_error"]
        command += ["-trace_msg", "-message_file", "messages"]
        return command + [word for key in (keys | {"user": self.user}).items() for word in ("-key", *key)]

    def received(self, process: subprocess.Popen) -> list[Message]:
        failed = process.wait()
        log = (self.folder / "messages").read_text() if (self.folder / "messages").exists() else ""
        if failed:
            raise SystemExit(f"FAILED: SIPp, as {self.user}:\n{log}")
        entries = re.findall(r"message received \[\d+\] bytes :\n\n(.*?)(?=\n-{20}|\Z)", log, re.DOTALL)
        return [Message(entry) for entry in entries]


class Phone:
    """A baresip that sends a tone, and records what it decodes."""

    def __init__(self, user: str, address: str, hertz: int, folder: pathlib.Path, encryption: str = "") -> None:
        self.address, self.hertz = address, hertz
        self.folder = pathlib.Path(tempfile.mkdtemp(dir=folder))
        with wave.open(str(self.folder / "tone.wav"), "wb") as tone:
            tone.setparams((1, 2, RATE, 0, "NONE", ""))
            second = [round(9000 * math.sin(2 * math.pi * hertz * n / RATE)) for n in range(RATE)]
            tone.writeframes(struct.pack(f"<{RATE}h", *second) * 120)
        modules = ["g711", "aufile", "aubridge", "sndfile", "srtp", "account", "menu"]
        settings = [
            f"sip_listen {address}",
            f"net_interface {address.split(':')[0]}",
            f"audio_source aufile,{self.folder}/tone.wav",
            "audio_player aubridge,none",
            "audio_alert aubridge,none",
            f"snd_path {self.folder}",
            "module_path /usr/lib/baresip/modules",
        ]
        (self.folder / "config").write_text("\n".join(settings + [f"module {name}.so" for name in modules]) + "\n")
        options = "regint=0;answermode=auto;audio_codecs=PCMU" + (f";mediaenc={encryption}" if encryption else "")
        (self.folder / "accounts").write_text(f"<sip:{user}@{address}>;{options}\n")

    def run(self, dial: str = "") -> contextlib.AbstractContextManager[subprocess.Popen]:
        command = ["baresip", "-4", "-f", str(self.folder), "-t", "120"] + (["-e", f"/dial {dial}"] if dial else [])
        return running(command, self.folder, self.address)

    def hears(self, hertz: int) -> bool:
        """Whether nine tenths of the energy in the last quarter of a second is at that frequency."""
        count = RATE // 4
        recorded = b"".join(path.read_bytes() for path in self.folder.glob("dump-*-dec.wav"))
        if len(recorded) < 4 * count:
            return False
        samples = struct.unpack(f"<{count}h", recorded[: len(recorded) // 2 * 2][-2 * count :])
        step = 2 * math.pi * hertz / RATE
        at_frequency = abs(sum(cmath.rect(value, step * n) for n, value in enumerate(samples)))
        return 2 * at_frequency**2 / count > 0.9 * sum(value * value for value in samples) > 0
