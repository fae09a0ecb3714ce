#!/usr/bin/env python3
"""promtool checks the metrics and the alert rules, and each dashboard query runs against a real
Prometheus that scrapes a gateway under load.

Debian packages: prometheus
"""

import json
import pathlib
import re
import socket
import subprocess
import tempfile
import time
import urllib.parse
import urllib.request

from lib.gateway import BINARY, TOKEN, Gateway, check

RULES = pathlib.Path("config/prometheus-alerts.yml")


def has_values(address, query):
    try:
        with urllib.request.urlopen(f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': query})}", timeout=10) as reply:
            return any(series["value"][1] != "NaN" for series in json.load(reply)["data"]["result"])
    except OSError:
        return False


with Gateway() as gateway, tempfile.TemporaryDirectory() as folder:
    metrics = gateway.request("GET", "/metrics")
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)
    subprocess.run(["promtool", "check", "rules", RULES], check=True)
    # That one is exported only with a [mikey] table.
    check("the rules use only exported metrics", [name for name in re.findall(r"mcx_\w+", RULES.read_text()) if name not in metrics], ["mcx_mikey_provisioned"])
    manual = pathlib.Path("docs/monitoring.md").read_text()
    check("every metric is documented", [name for name in re.findall(r"# TYPE mcx_(\w+)", metrics) if f"`{name}" not in manual], [])

    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    scrape = {"job_name": "mcx-gateway", "scrape_interval": "1s", "static_configs": [{"targets": [gateway.address]}]}
    pathlib.Path(folder, "prometheus.yml").write_text(json.dumps({"scrape_configs": [scrape]}))
    load = f"load --url {gateway.address} --token {TOKEN} --role controlling --calls 5 --burst 0.5 --bad-rate 50 --duration 60"
    commands = [["prometheus", f"--web.listen-address={address}", f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}"], [BINARY, *load.split()]]
    running = [subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) for command in commands]
    try:
        panels = json.loads(pathlib.Path("config/grafana-dashboard.json").read_text())["panels"]
        queries = [target["expr"].replace("$instance", ".*") for panel in panels for target in panel["targets"]]
        deadline = time.monotonic() + 60
        while (empty := [query for query in queries if not has_values(address, query)]) and time.monotonic() < deadline:
            time.sleep(1)
        check(f"all {len(queries)} dashboard queries have values", empty, [])
    finally:
        for process in running:
            process.kill()
            process.wait()
