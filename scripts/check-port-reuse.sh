#!/usr/bin/env bash
# Runs the demo in a network namespace with barely enough ephemeral ports, so that each scene's
# handsets get the ports of the scene before. A call that outlives its handsets then sends to the
# new ones, which with the usual range happens only now and then. Needs root.
#
# Debian packages: iproute2
set -euo pipefail
cd "$(dirname "$0")/.."

unshare --net bash -euo pipefail -s "${MCX_GATEWAY:-target/debug/mcx-gateway}" <<'END'
ip link set lo up
echo "40000 40459" >/proc/sys/net/ipv4/ip_local_port_range
for run in 1 2 3; do
    "$1" demo >/dev/null
    echo "ok: the demo on reused ports, run $run"
done
END
