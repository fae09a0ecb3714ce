#!/usr/bin/env bash
# Installs the last commit from a git URL, from `cargo package`, and as a Debian package. Each must
# run the demo outside the checkout. Debug builds share the dependencies that are built already.
#
# Debian packages: dpkg-dev systemd
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target} CARGO_INCREMENTAL=0
install -D "${MCX_GATEWAY:-target/debug/mcx-gateway}" "$work/built"

MCX_GATEWAY=$work/built scripts/build-deb.sh "$work"
dpkg-deb --extract "$work"/*.deb "$work/deb"
cargo install --quiet --locked --debug --root "$work/git" --git "file://$PWD" --rev "$(git rev-parse HEAD)" mcx-gateway
cargo package --quiet --no-verify --allow-dirty
tar -xmf "$CARGO_TARGET_DIR"/package/mcx-gateway-*.crate -C "$work"
cargo install --quiet --locked --debug --root "$work/crate" --path "$work"/mcx-gateway-[0-9]*/

cd "$work"
for root in deb/usr git crate; do
    "$root/bin/mcx-gateway" demo >told
    echo "ok: the demo runs from $root"
done
deb/usr/bin/mcx-gateway check --config deb/etc/mcx-gateway/gateway.toml
grep -qx 'dir = "/var/lib/mcx-gateway"' deb/etc/mcx-gateway/gateway.toml
grep -qx 'net.core.wmem_max = 4194304' deb/usr/lib/sysctl.d/60-mcx-gateway.conf
zgrep -q '^.TH mcx-gateway' deb/usr/share/man/man1/mcx-gateway.1.gz
bash -n deb/usr/share/bash-completion/completions/mcx-gateway
sed "s|/usr/bin/mcx|$work/deb&|" deb/lib/systemd/system/mcx-gateway.service >mcx-gateway.service
systemd-analyze verify --man=no ./mcx-gateway.service
systemd-analyze security --offline=true --threshold=20 ./mcx-gateway.service | tail -n 1

python3 - <<'END'
import os, socket, subprocess
listener = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
listener.bind("notify")
listener.settimeout(30)
settings = {"NOTIFY_SOCKET": os.path.abspath("notify"), "WATCHDOG_USEC": "300000", "MCX_API_LISTEN": "127.0.0.1:0", "MCX_STATE_DIR": "state"}
daemon = subprocess.Popen(["/bin/sh", "-c", "WATCHDOG_PID=$$ exec deb/usr/bin/mcx-gateway run"], env=settings, stderr=subprocess.DEVNULL)
try:
    assert [listener.recv(64).strip() for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
finally:
    daemon.terminate()
assert daemon.wait(30) == 0
print("ok: readiness and watchdog notices")
END
