#!/usr/bin/env python3
"""Records what a release stores and offers, as fixtures that hold later builds to it.

    MCX_GATEWAY=RELEASE_BINARY scripts/record-release.py COMMIT

It writes tests/fixtures/COMMIT, whose files tests/fixtures/README.md describes. The binary must be
built from that commit. Needs root, for a network namespace. Debian packages: etcd-client
etcd-server gcc iproute2 libsrtp2-dev
"""

import argparse
import base64
import json
import os
import pathlib
import re
import shutil
import subprocess
import tempfile
import time
import zlib
from collections.abc import Iterator

from lib.cluster import Etcd, Network, Node, run, wait_for
from lib.gateway import BINARY
from lib.namespaces import returning_home
from lib.release_scenario import FAR_HOST, Json, Scenario

ROOT = pathlib.Path(__file__).resolve().parents[1]
SETTINGS = 'network.ports = "21000-21199"\nnetwork.workers = 2\nstate.checkpoint_ms = 100\nlimits.drain_timeout_s = 0\n'
ETCD_PREFIX = "/mcx-gateway/"
# Removing this many legs takes a few more operations than one transaction of etcd holds.
STAGED_LEGS = 1026
EVENT_TYPE = r'"((?:floor|hop|mbms|call|node|key|bearer|leg|kms|order|gateway|events)\.(?!toml)[a-z_]+)"'


def save(path: pathlib.Path, document: object) -> None:
    path.write_text(json.dumps(document, indent=1, ensure_ascii=False) + "\n")


def git(*words: str) -> str:
    return run("git", *words, cwd=ROOT)


def replies(node: Node, scenario: Scenario) -> Json:
    """What the API shows of everything that is stored."""
    found = {}
    for kind in ("keys", "bearers", "calls"):
        found[f"/v1/{kind}"] = node.request("GET", f"/v1/{kind}")
    for path in scenario.documents:
        if path.startswith("/v1/calls/"):
            found[f"{path}/status"] = node.request("GET", f"{path}/status")
    return found


def metrics(node: Node) -> list[str]:
    """Each `# TYPE` line and each series."""
    lines = node.request("GET", "/metrics").splitlines()
    series = [line.rsplit(" ", 1)[0] for line in lines if line[:1].isalpha()]
    series = [re.sub(r'version="[^"]*"}', "version=", name) for name in series]
    return sorted(series + [line for line in lines if line.startswith("# TYPE")])


def record_standalone(out: pathlib.Path) -> None:
    with Network() as network:
        scenario = Scenario(network)
        node = Node.on_loopback(network, "state", SETTINGS + scenario.settings, etcd=None)
        node.config.write_text(node.config.read_text().replace("/dev/null", "audit.jsonl"))
        scenario.play(node.start())
        save(out / "replies.json", replies(node, scenario))
        save(out / "metrics.json", metrics(node))
        (out / "openapi.json").write_text(json.dumps(node.request("GET", "/v1/openapi.json"), separators=(",", ":")) + "\n")
        if node.drain() != 0:
            raise SystemExit("FAILED: the gateway did not stop cleanly")

        save(out / "inputs.json", {"documents": list(scenario.documents.items()), **scenario.inputs})
        audit = map(json.loads, (network.folder / "audit.jsonl").read_text().splitlines())
        save(out / "audit.json", {entry["type"]: entry for entry in audit})
        (out / "gateway.toml").write_text(SETTINGS + scenario.settings)
        for kms in (scenario.home, scenario.visited):
            (out / kms.uri).mkdir()
            shutil.copyfile(kms.folder / "tls-certificate.pem", out / kms.uri / "tls-certificate.pem")
        (out / "state").mkdir()
        for name in ("state.key", "commits"):
            shutil.copyfile(network.folder / "state" / name, out / "state" / name)
        database = (network.folder / "state" / "state.redb").read_bytes()
        (out / "state" / "state.redb.zlib").write_bytes(zlib.compress(database, 9))


def staged_rows(etcd: Etcd, node: Node) -> dict[str, bytes]:
    """Makes a change too large for one transaction, and finds its last part in etcd's history."""

    def call(names: list[str]) -> Json:
        hops = ({"media": f"{FAR_HOST}:{10_000 + number}", "clear": True} for number in range(len(names)))
        return {"role": "controlling", "legs": {name: {"peer": hop} for name, hop in zip(names, hops)}}

    node.request("PUT", "/v1/calls/staged", call([f"{number:04}" for number in range(STAGED_LEGS)]))
    before = etcd.revision()
    node.request("PUT", "/v1/calls/staged", call(["last"]))
    shard = json.loads(etcd.rows("shared/owners/staged").popitem()[1])["shard"]
    for revision in range(before, etcd.revision() + 1):
        found = json.loads(etcd.ctl("get", f"--rev={revision}", "--prefix", f"{ETCD_PREFIX}shards/{shard:016x}/staged/")).get("kvs", [])
        rows = {base64.b64decode(row["key"]).decode(): base64.b64decode(row.get("value", "")) for row in found}
        if any(key.endswith("/committed") for key in rows):
            return dict(sorted(rows.items())[-2:])
    raise SystemExit("FAILED: the large change was not staged")


def record_cluster(out: pathlib.Path) -> None:
    def encode(rows: dict[str, bytes]) -> Json:
        """Text where it is JSON or empty, and otherwise hex."""
        encoded = {}
        for key, value in rows.items():
            try:
                json.loads(value or "null")
                encoded[key.removeprefix(ETCD_PREFIX)] = {"text": value.decode()}
            except ValueError:
                encoded[key.removeprefix(ETCD_PREFIX)] = {"hex": value.hex()}
        return encoded

    with Network() as network:
        etcd, scenario, key = Etcd(network, ["127.0.0.1"]), Scenario(network), os.urandom(32).hex()
        (network.folder / "cluster.key").write_text(key)
        node = Node.on_loopback(network, "a", 'cluster.key_file = "cluster.key"\ncluster.lease_s = 10\n' + SETTINGS + scenario.settings).start()
        staged = staged_rows(etcd, node)
        scenario.play(node)
        wait_for("the list of busy calls", lambda: b"private" in etcd.rows("local/a/busy").get(f"{ETCD_PREFIX}local/a/busy", b""))
        busy = etcd.rows("local/a/busy")
        time.sleep(1)
        record = {"key": key, "rows": encode(etcd.rows() | busy), "staged": encode(staged), "replies": replies(node, scenario)}
        standalone = json.loads((out / "metrics.json").read_text())
        save(out / "etcd.json", {**record, "metrics": [name for name in metrics(node) if name not in standalone]})


def commands(*words: str) -> Iterator[tuple[str, list[str]]]:
    """Each command, with the flags, variables, defaults and choices that its help names."""
    text = run(BINARY, *words, "-h")
    terms = re.findall(r"^ +((?:-\w, )?--[\w-]+)", text, re.MULTILINE)
    terms += re.findall(r"\[(env: \w+)", text) + re.findall(r"\[default: [^\s\]]+\]", text)
    terms += [choice for choices in re.findall(r"\[possible values: (.*?)\]", text) for choice in choices.split(", ")]
    yield " ".join(words), terms
    listed = re.search(r"^Commands:\n((?:  .*\n)+)", text, re.MULTILINE)
    for name in re.findall(r"^  (\S+)", listed[1], re.MULTILINE) if listed else ():
        if name != "help":
            yield from commands(*words, name)


def settings(folder: pathlib.Path) -> Json:
    """Each table of the configuration file, by how it is opened, with the keys that it takes."""
    openings = ["", *(f"[{name}]" for name in ("api", "network", "state", "cluster", "limits", "metrics", "log", "mikey"))]
    openings += ["[mikey.redirect_policy]", "[[mikey.kms]]", "[[mikey.kms]]\n[mikey.kms.trk]", "[keys.k]", "[bearers.b]", "[calls.c]"]
    found, path = {}, folder / "probe.toml"
    for opening in openings:
        path.write_text(f"{opening}\nno_such_key = 1\n")
        said = subprocess.run([BINARY, "check", "--config", path], capture_output=True, text=True, check=False).stderr
        found[opening] = re.findall(r"`(\w+)`", said.split("expected", 1)[1].split("Did you mean")[0])
    # These are read before the tables are, so no message lists them.
    found["[keys.k]"] += ["key_file", "rand_file"]
    found["[[mikey.kms]]"].append("proxy_file")
    found["[[mikey.kms]]\n[mikey.kms.trk]"].append("key_file")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("commit", help="the commit that the binary was built from, which also names the folder")
    commit = parser.parse_args().commit
    out = ROOT / "tests" / "fixtures" / commit
    if out.exists():
        raise SystemExit(f"{out} exists, and a release is recorded only once")
    with tempfile.TemporaryDirectory() as scratch:
        draft = pathlib.Path(scratch, "fixtures")
        draft.mkdir()
        save(draft / "commands.json", dict(commands()))
        save(draft / "settings.json", settings(pathlib.Path(scratch)))
        save(draft / "events.json", sorted(set(re.findall(EVENT_TYPE, git("grep", "-h", r"[a-z]\.[a-z]", commit, "--", "src")))))
        (draft / "examples").mkdir()
        for name in ("gateway", "relay", "talk-group"):
            (draft / "examples" / f"{name}.toml").write_text(git("show", f"{commit}:config/{name}.toml"))
        for record in (record_standalone, record_cluster):
            with returning_home():
                record(draft)
        shutil.copytree(draft, out)
    print(f"recorded {out}")


if __name__ == "__main__":
    main()
