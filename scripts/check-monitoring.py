#!/usr/bin/env python3
"""promtool checks the metrics and tests the alert rules, and each dashboard query runs against a real
Prometheus that scrapes a gateway under load. The manual must name every metric, alert and reason.

Debian packages: prometheus
"""

import json
import pathlib
import re
import subprocess
import tempfile
import time
import urllib.parse
import urllib.request

from lib.gateway import BINARY, TOKEN, Gateway, check

RULES = pathlib.Path("config/prometheus-alerts.yml")
RULE_TESTS = RULES.with_suffix(".test.yml")


def has_values(address, query):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': query})}", timeout=10) as reply:
            return any(series["value"][1] != "NaN" for series in json.load(reply)["data"]["result"])
    except OSError:
        return False


def await_address(log):
    deadline = time.monotonic() + 60
    while not (found := re.search(r'Listening on" address=(\S+)', log.read_text())):
        if time.monotonic() > deadline:
            raise SystemExit(f"FAILED: Prometheus did not start:\n{log.read_text()}")
        time.sleep(0.1)
    return found[1]


with Gateway() as gateway, tempfile.TemporaryDirectory() as folder:
    metrics = gateway.request("GET", "/metrics")
    subprocess.run(["promtool", "check", "metrics"], input=metrics, text=True, check=True)
    subprocess.run(["promtool", "check", "rules", RULES], check=True)
    # Those are exported only with a [cluster] or a [mikey] table.
    optional = ["mcx_etcd_used_bytes", "mcx_etcd_quota_bytes", "mcx_checkpoints_paused", "mcx_calls_waiting", "mcx_mikey_provisioned"]
    check("the rules use only exported metrics", [name for name in re.findall(r"mcx_\w+", RULES.read_text()) if name not in metrics], optional)
    subprocess.run(["promtool", "test", "rules", RULE_TESTS], check=True)
    manual, remedies = (pathlib.Path(f"docs/{page}.md").read_text() for page in ("monitoring", "troubleshooting"))
    alerts = re.findall(r"alert: (\w+)", RULES.read_text())
    check("every alert is tested and documented", [name for name in alerts if name not in RULE_TESTS.read_text() or f"`{name}`" not in manual], [])
    check("every metric is documented", [name for name in re.findall(r"# TYPE (\w+)", metrics) if not re.search(rf"`{name}[`{{]", manual)], [])
    check("every drop reason has a remedy", [name for name in re.findall(r'reason="(\w+)"', metrics) if f"| `{name}` |" not in remedies], [])

    scrape = {"job_name": "mcx-gateway", "scrape_interval": "1s", "static_configs": [{"targets": [gateway.address]}]}
    pathlib.Path(folder, "prometheus.yml").write_text(json.dumps({"scrape_configs": [scrape]}))
    load = f"load --url {gateway.address} --token {TOKEN} --role controlling --calls 5 --burst 0.5 --bad-rate 50 --duration 60"
    commands = [["prometheus", "--web.listen-address=127.0.0.1:0", f"--config.file={folder}/prometheus.yml", f"--storage.tsdb.path={folder}"], [BINARY, *load.split()]]
    log = pathlib.Path(folder, "log")
    with log.open("a") as output:
        running = [subprocess.Popen(command, stdout=output, stderr=output) for command in commands]
    try:
        address = await_address(log)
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
