#!/usr/bin/env bash
# Builds a Debian package in the folder given (by default target), from $MCX_GATEWAY or else a
# release build.
#
# Debian packages: dpkg-dev
set -euo pipefail
cd "$(dirname "$0")/.."

[[ -n ${MCX_GATEWAY:-} ]] || cargo build --release --locked
gateway=${MCX_GATEWAY:-target/release/mcx-gateway}
root=$(mktemp -d)
trap 'rm -rf "$root"' EXIT
umask 022
chmod 755 "$root"

install -Ds "$gateway" "$root/usr/bin/mcx-gateway"
install -Dm 644 -t "$root/etc/mcx-gateway" config/gateway.toml
# The unit's state folder, so that `status --config` finds the token in it.
sed -i 's|^# dir = "state"$|dir = "/var/lib/mcx-gateway"|' "$root/etc/mcx-gateway/gateway.toml"
install -Dm 644 -t "$root/lib/systemd/system" config/mcx-gateway.service
install -Dm 644 -t "$root/usr/lib/sysctl.d" config/60-mcx-gateway.conf
install -Dm 644 -t "$root/usr/share/doc/mcx-gateway" README.md LICENSE-*
install -Dm 644 -t "$root/usr/share/doc/mcx-gateway/docs" docs/*
# By name, because a gateway that was run from config/ leaves its state and keys there.
install -Dm 644 -t "$root/usr/share/doc/mcx-gateway/config" config/*.{toml,yml,json,service,conf} config/Dockerfile
install -Dm 644 -t "$root/usr/share/doc/mcx-gateway/config/cluster" config/cluster/*
"$gateway" man "$root/usr/share/man/man1"
gzip -9n "$root"/usr/share/man/man1/*
for pair in bash:bash-completion/completions/mcx-gateway zsh:zsh/vendor-completions/_mcx-gateway fish:fish/vendor_completions.d/mcx-gateway.fish; do
    "$gateway" completions "${pair%%:*}" | install -Dm 644 /dev/stdin "$root/usr/share/${pair#*:}"
done

mkdir "$root/DEBIAN"
cat >"$root/DEBIAN/control" <<END
Package: mcx-gateway
Version: $("$gateway" --version | cut -d' ' -f2)
Architecture: $(dpkg --print-architecture)
Maintainer: ${DEB_MAINTAINER:-The mcx-gateway project}
Depends: libc6 (>= $(getconf GNU_LIBC_VERSION | cut -d' ' -f2)), libgcc-s1, passwd, procps
Installed-Size: $(du -sk "$root" | cut -f1)
Section: net
Priority: optional
Description: Media plane for 3GPP mission-critical push-to-talk
 Relays SRTP, arbitrates the floor and protects MBMS broadcast for an MCPTT
 server. A SIP application server drives it through an HTTP API.
END
echo /etc/mcx-gateway/gateway.toml >"$root/DEBIAN/conffiles"
install -m 755 /dev/stdin "$root/DEBIAN/postinst" <<'END'
#!/bin/sh
set -e
getent passwd mcx-gateway >/dev/null || useradd --system --user-group --home-dir /var/lib/mcx-gateway --shell /usr/sbin/nologin mcx-gateway
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload
    # As at boot, so that the administrator's own files win. A container may refuse.
    systemctl restart systemd-sysctl.service || true
fi
END
install -m 755 /dev/stdin "$root/DEBIAN/prerm" <<'END'
#!/bin/sh
if [ "$1" = remove ] && [ -d /run/systemd/system ]; then systemctl disable --now mcx-gateway; fi
END
mkdir -p "${1:-target}"
dpkg-deb --root-owner-group -Zgzip --build "$root" "${1:-target}"
