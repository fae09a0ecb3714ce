"""A network of its own with Debian's etcd and gateways on it. Needs root."""

import base64
import concurrent.futures
import contextlib
import http.client
import json
import os
import pathlib
import re
import shutil
import signal
import socket
import ssl
import subprocess
import tempfile
import threading
import time

from .gateway import BINARY, TOKEN, Refused
from .gateway import Gateway as Standalone
from .namespaces import enter, ip

HUB, FLOATING = "192.0.2.1", "192.0.2.50"
EXAMPLES = pathlib.Path(__file__).parents[2] / "config" / "cluster"
# The folder with the etcd, etcdctl and etcdutl to use. By default they are those on the PATH.
ETCD_FOLDER = "MCX_ETCD"


def etcd_program(name: str) -> str:
    return str(pathlib.Path(os.environ[ETCD_FOLDER], name).absolute()) if os.environ.get(ETCD_FOLDER) else name


def run(*words, **options):
    return subprocess.run(words, check=True, capture_output=True, text=True, **options).stdout


def wait_for(what, condition, seconds=30):
    """Returns the condition's first true value."""
    deadline = time.monotonic() + seconds
    while True:
        with contextlib.suppress(OSError, http.client.HTTPException, Refused, subprocess.CalledProcessError):
            if found := condition():
                return found
        if time.monotonic() > deadline:
            raise SystemExit(f"FAILED: waited {seconds} s for {what}")
        time.sleep(0.02)


class Network(contextlib.ExitStack):
    """This process moves into a namespace with a bridge. Each host is another, joined to that."""

    def __enter__(self):
        super().__enter__()
        signal.signal(signal.SIGTERM, lambda *_: exit("FAILED: terminated"))
        signal.signal(signal.SIGALRM, lambda *_: exit("FAILED: out of time"))
        signal.alarm(900)
        self.folder = pathlib.Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.push(self.show_logs)
        enter(self.namespace("hub"))
        for words in ("link add hub type bridge", f"addr add {HUB}/24 dev hub", "link set hub up"):
            ip(words)
        return self

    def show_logs(self, failure, *_):
        for log in sorted(self.folder.glob("*.log")) if failure else ():
            print(f"--- {log.name}", *(line[:240] for line in log.read_text().splitlines()[-15:]), sep="\n")

    def namespace(self, name):
        name = f"mcx-{os.getpid()}-{name}"
        ip(f"netns add {name}")
        self.callback(ip, f"netns delete {name}")
        ip(f"-n {name} link set lo up")
        return name

    def host(self, name, address):
        """Returns what goes in front of a command that is to run there."""
        namespace = self.namespace(name)
        ip(f"link add to-{name} type veth peer eth0 netns {namespace}")
        for words in (f"link set to-{name} master hub up", f"-n {namespace} addr add {address}/24 dev eth0", f"-n {namespace} link set eth0 up"):
            ip(words)
        return ["ip", "netns", "exec", namespace]

    def spawn(self, log, *words, stop=signal.SIGKILL):
        with open(self.folder / f"{log}.log", "a") as output:
            process = subprocess.Popen(words, stdout=output, stderr=output)
        self.callback(lambda: (process.send_signal(stop), process.wait()))
        return process

    def make_secrets(self, addresses):
        """The files that the example for a pair names. One certificate serves every address."""
        new_key = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2".split()
        names = ",".join(f"IP:{address}" for address in addresses)
        run("openssl", "req", "-x509", *new_key, "-subj", "/CN=ca", "-keyout", "ca.key", "-out", "ca.pem", cwd=self.folder)
        # etcd's JSON gateway refuses a client certificate with a common name once users are enabled.
        leaf = ["-subj", "/O=test", "-addext", f"subjectAltName={names}", "-addext", "basicConstraints=CA:FALSE"]
        run("openssl", "req", "-x509", *new_key, *leaf, "-CA", "ca.pem", "-CAkey", "ca.key", "-keyout", "node.key", "-out", "node.pem", cwd=self.folder)
        for name, text in {"token": TOKEN, "cluster.key": os.urandom(32).hex(), "etcd-password": os.urandom(8).hex()}.items():
            (self.folder / name).write_text(text)
        self.tls = ssl.create_default_context(cafile=self.folder / "ca.pem")
        self.tls.load_cert_chain(self.folder / "node.pem", self.folder / "node.key")


def peer_url(member):
    return f"http://{member}:2380"


class Etcd:
    """With `secure`, it wants TLS, a client certificate, and a user who may use only one prefix."""

    def __init__(self, network, addresses, secure=False, flags=()):
        self.network, self.addresses, self.secure, self.members = network, addresses, secure, {}
        self.urls = [f"http{'s' * secure}://{address}:2379" for address in addresses]
        self.login, self.flags = [], flags
        for address in addresses:
            if not address.startswith("127."):
                ip(f"addr add {address}/24 dev hub")
        for address in addresses:
            self.start(address)
        wait_for("etcd", lambda: self.ctl("put", "up", "1"))
        if secure:
            password = (network.folder / "etcd-password").read_text()
            for words in (
                f"user add root:{password}",
                f"user add mcx-gateway:{password}",
                "role add gateways",
                "role grant-permission gateways --prefix=true readwrite /mcx-gateway/",
                "user grant-role mcx-gateway gateways",
                "user grant-role root root",
                "auth enable",
            ):
                self.ctl(*words.split())
            self.login = [f"--user=root:{password}"]

    def identity(self, address):
        """The flags that a member's start and its restore must agree on."""
        members = ",".join(f"{it}={peer_url(it)}" for it in self.addresses)
        return [f"--name={address}", f"--data-dir={self.data_dir(address)}", f"--initial-advertise-peer-urls={peer_url(address)}", f"--initial-cluster={members}"]

    def data_dir(self, address):
        return self.network.folder / f"etcd-{address}"

    def start(self, address):
        folder, url = self.network.folder, self.urls[self.addresses.index(address)]
        words = [*self.identity(address), "--logger=zap", "--log-level=error", "--bcrypt-cost=4"]
        words += [f"--listen-client-urls={url}", f"--advertise-client-urls={url}", f"--listen-peer-urls={peer_url(address)}"]
        if self.secure:
            words += [f"--cert-file={folder}/node.pem", f"--key-file={folder}/node.key", f"--trusted-ca-file={folder}/ca.pem", "--client-cert-auth"]
        self.members[address] = self.network.spawn("etcd", etcd_program("etcd"), *words, *self.flags)

    def restart(self) -> None:
        """Kills every member and starts it again, so that none knows the tokens that it gave out."""
        for member in self.members.values():
            member.kill()
            member.wait()
        for address in self.addresses:
            self.start(address)

    def ctl(self, *words):
        tls = ["--cacert=ca.pem", "--cert=node.pem", "--key=node.key"] * self.secure
        command = [etcd_program("etcdctl"), f"--endpoints={','.join(self.urls)}", "--write-out=json", *tls, *self.login, *words]
        return run(*command, cwd=self.network.folder, env={"PATH": os.environ["PATH"], "ETCDCTL_API": "3"})

    def rows(self, prefix=""):
        found = json.loads(self.ctl("get", "--prefix", f"/mcx-gateway/{prefix}")).get("kvs", [])
        return {base64.b64decode(row["key"]).decode(): base64.b64decode(row.get("value", "")) for row in found}

    def statuses(self):
        return [member["Status"] for member in json.loads(self.ctl("endpoint", "status"))]

    def revision(self):
        return json.loads(self.ctl("get", "up"))["header"]["revision"]

    def compact(self):
        self.ctl("--command-timeout=60s", "compact", "--physical", str(self.revision()))

    def save(self):
        self.ctl("snapshot", "save", "snapshot.db")

    def restore(self, bump=False):
        """Puts a single member back to the last `save`. With `bump`, its revision is then higher than
        before, and compacted."""
        (address,) = self.addresses
        reached = self.revision() if bump else 0
        self.members[address].kill()
        self.members[address].wait()
        shutil.rmtree(self.data_dir(address))
        words = ["snapshot", "restore", "snapshot.db", *self.identity(address)]
        if shutil.which(etcd_program("etcdutl")):
            run(etcd_program("etcdutl"), *words, *["--bump-revision=1000000000", "--mark-compacted"] * bump, cwd=self.network.folder)
        else:
            self.ctl(*words)
            if bump:
                self.raise_revision(address, reached + 20)
        self.start(address)

    def raise_revision(self, address, revision):
        """Does what etcd 3.4 has no flags for, on a port that no node knows."""
        urls, self.urls = self.urls, [f"http://{address}:2389"]
        self.start(address)
        for _ in range(revision - wait_for("etcd", self.revision)):
            self.ctl("put", "up", "1")
        self.compact()
        self.members[address].terminate()
        self.members[address].wait()
        self.urls = urls

    def revoke_lease_of(self, node):
        (row,) = json.loads(self.ctl("get", f"/mcx-gateway/shared/nodes/{node.name}"))["kvs"]
        self.ctl("lease", "revoke", f"{row['lease']:x}")

    def leader(self):
        return next(address for address, it in zip(self.addresses, self.statuses()) if it["leader"] == it["header"]["member_id"])


class Node(Standalone):
    """A gateway whose configuration is `text`."""

    def __init__(self, network, name, text, wrapper=(), tls=None):
        self.network, self.name, self.wrapper, self.tls = network, name, list(wrapper), tls
        self.config, self.log = network.folder / f"{name}.toml", network.folder / f"{name}.log"
        self.config.write_text(text)
        self.log.touch()
        self.connections = threading.local()

    @classmethod
    def on_loopback(cls, network, name, more="", etcd="http://127.0.0.1:2379"):
        cluster = f'cluster.etcd = ["{etcd}"]\ncluster.node = "{name}"\n' * bool(etcd)
        own = f'api.listen = "127.0.0.1:0"\napi.token = "{TOKEN}"\nstate.dir = "{name}"\nstate.audit_file = "/dev/null"\n'
        return cls(network, name, own + cluster + more)

    @classmethod
    def on_host(cls, network, name, address, floating):
        """From the shipped examples, with client certificates added."""
        wrapper, state = network.host(name, address), network.folder / name
        text = (EXAMPLES / "pair.toml").read_text()
        for old, new in {
            "192.0.2.11": address,
            'node = "a"': f'node = "{name}"\netcd_certificate = "node.pem"\netcd_key = "node.key"',
            'tls_key = "node.key"': 'tls_key = "node.key"\ntls_client_ca = "ca.pem"',
            '"/var/lib/mcx-gateway"': f'"{state}"\naudit_file = "/dev/null"',
            **({} if floating else {FLOATING: address, "floating = true": ""}),
        }.items():
            text = text.replace(old, new)
        if floating:
            state.mkdir()
            run(*wrapper, "sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_nonlocal_bind")
            vrrp = state / "keepalived.conf"
            vrrp.write_text((EXAMPLES / "keepalived.conf").read_text().replace("/var/lib/mcx-gateway", str(state)))
            files = [f"--use-file={vrrp}", f"--pid={state}/main.pid", f"--vrrp_pid={state}/vrrp.pid"]
            network.spawn(f"{name}-vrrp", *wrapper, "keepalived", "--dont-fork", "--log-console", "--no-syslog", "--vrrp", *files, stop=signal.SIGTERM)
        return cls(network, name, text, wrapper, network.tls)

    def start(self, *flags):
        seen = self.log.stat().st_size
        self.process = self.network.spawn(self.name, *self.wrapper, BINARY, "run", "--config", self.config, *flags)
        ready = lambda: re.search(rb"ready api=https?://(\S+) ", self.log.read_bytes()[seen:]) or self.process.poll() is not None
        if (found := wait_for(f"{self.name} to start", ready, 120)) is True:
            raise SystemExit(f"FAILED: {self.name} did not start")
        self.address = found[1].decode()
        return self

    def drain(self, seconds=30):
        """Sends SIGTERM, and returns the exit status."""
        self.process.terminate()
        return self.process.wait(seconds)

    def send(self, method, path, body=None):
        connection = http.client.HTTPSConnection(self.address, context=self.tls) if self.tls else http.client.HTTPConnection(self.address)
        connection.timeout = 60
        connection.request(method, path, body and json.dumps(body).encode(), {"Authorization": f"Bearer {TOKEN}"})
        return connection

    def request(self, method, path, body=None):
        with contextlib.closing(self.send(method, path, body)) as connection:
            return self.reply(connection)

    def status(self, *request):
        try:
            self.request(*request)
            return 200
        except Refused as refusal:
            return refusal.status

    def command(self, name):
        return subprocess.run([BINARY, name, "--config", self.config], capture_output=True, text=True, timeout=60)

    def block(self, verdict="drop"):
        """Cuts this host off from etcd. `verdict` is for what etcd sends."""
        chains = {"input": f"tcp sport 2379 {verdict}", "output": "tcp flags rst accept; tcp dport 2379 drop"}
        table = " ".join(f"chain {hook} {{ type filter hook {hook} priority 0; {rules}; }};" for hook, rules in chains.items())
        run(*self.wrapper, "nft", "-f", "-", input=f"table inet cut {{ {table} }}\n")

    def unblock(self):
        run(*self.wrapper, "nft", "delete", "table", "inet", "cut")


class Relay:
    """Stands between a node and the etcd on loopback, and can delay a request or mislay its outcome."""

    def __init__(self, network):
        self.listener = network.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.url, self.trap, self.deliver = f"http://127.0.0.1:{self.listener.getsockname()[1]}", None, None
        self.barred = None
        threading.Thread(target=self.accept, daemon=True).start()

    def catch(self, key):
        """The next request that names this row is held, and never answered. `deliver` sends it on."""
        self.trap, self.deliver, self.answers = base64.b64encode(key.encode()), None, False

    def delay(self, key):
        """Like `catch`, but once it is delivered it is answered."""
        self.catch(key)
        self.answers = True

    def bar(self, key):
        """Requests that name this row fail, until it is `None`."""
        self.barred = key and base64.b64encode(key.encode())

    def bar_puts(self, key: str) -> None:
        """Like `bar`, but the row may still be read."""
        self.barred = b'"request_put":{"key":"' + base64.b64encode(key.encode())

    def accept(self):
        with contextlib.suppress(OSError):
            while near := self.listener.accept()[0]:
                far, caught = socket.create_connection(("127.0.0.1", 2379)), threading.Event()
                for ends in ((near, far), (far, near)):
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self.pump, args=(*ends, caught, ends[0] is near), daemon=True).start()

    def pump(self, source, target, caught, is_request):
        with contextlib.suppress(OSError):
            while (octets := source.recv(1 << 20)) and not caught.is_set():
                if is_request and (barred := self.barred) and barred in octets:
                    return source.shutdown(socket.SHUT_RDWR)
                if is_request and self.trap and self.trap in octets:
                    if not self.answers:
                        caught.set()
                        self.trap, self.deliver = None, lambda: target.sendall(octets)
                        return
                    released = threading.Event()
                    self.trap, self.deliver = None, released.set
                    released.wait()
                target.sendall(octets)
            if not caught.is_set():
                target.shutdown(socket.SHUT_RDWR)


def overtaken(relay, row, slow, fast):
    """Runs `fast` while the request of `slow` that names `row` is on its way to etcd."""
    relay.delay(f"/mcx-gateway/shared/{row}")
    with concurrent.futures.ThreadPoolExecutor() as pool:
        outcome = pool.submit(slow)
        deliver = wait_for(f"the request for {row}", lambda: relay.deliver)
        try:
            second = fast()
        finally:
            deliver()
        return outcome.result(), second
