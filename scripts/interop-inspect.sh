#!/usr/bin/env bash
# Checks `inspect` against Wireshark's tools. They make its inputs, and tshark must find floor
# control, RTP and good checksums in the decrypted capture that it writes.
#
# Debian packages: tshark wireshark-common
set -euo pipefail

gateway=${MCX_GATEWAY:-target/debug/mcx-gateway}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

material=000102030405060708090a0b0c0d0e0f:101112131415161718191a1b1c1d1e1f
# A Floor Request of priority 5 under a CSK, and a voice packet under a GMK.
request=80cc00031234567879e7ba0a9de43b26125d376a9f84c3f5f7b41f59942f2f888000000020000001
voice=806000010000014012345678054173ba49023ae7101a2f2e6d0f888ac7a2301069cb4b1400112233027cef1b00000001
ipv4=(-4 '192.0.2.1,192.0.2.2' -u '5002,20001')
ipv6=(-6 '2001:db8::1,2001:db8::2' -u '5002,20001')

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

expect() { # name, expected, found
    [[ $3 == "$2" ]] || fail "$1: expected '$2', found '$3'"
    echo "ok: $1"
}

inspect() {
    "$gateway" inspect --key "20000001:$material" --key "00112233:$material" "$@"
}

# Wireshark's tools chatter on standard error, so that is shown only when one fails.
quietly() {
    "$@" 2>"$work/stderr" || fail "$1: $(cat "$work/stderr")"
}

# Turns lines of hex into a capture. The arguments after its name go to text2pcap.
capture() {
    local name=$1
    shift
    sed 's/../ &/g; s/^/000000/' >"$work/dump"
    quietly text2pcap -q "$@" "$work/dump" "$work/$name" >/dev/null
}

packets() {
    printf '%s\n' "$request" "$voice"
}

# Prints each frame of a capture as a line of hex.
frames() {
    quietly tshark -r "$work/$1" -T ek -x | sed -n 's/.*"frame_raw":"\([0-9a-f]*\)".*/\1/p'
}

dissect() {
    quietly tshark -d udp.port==20001,rtp -d udp.port==7000,ip \
        -o ip.check_checksum:TRUE -o udp.check_checksum:TRUE -r "$@"
}

# The capture holds `pairs` times the request and the voice packet.
check() {
    local name=$1 pairs=${2:-1} expected='' n
    inspect "$work/$name" --write "$work/clear" >"$work/report"
    for ((n = 0; n < pairs; n++)); do expected+='MCPT,5, ,,0102030405060708 '; done
    local sound='udp.checksum.status == 1 && !(udp.checksum.status !== 1)
        && !(ip.checksum.status !== 1) && !_ws.malformed && !(_ws.expert.severity >= warning)'
    expect "$name" "$expected" "$(dissect "$work/clear" -Y "$sound" -T fields \
        -E separator=, -e rtcp.app.name -e rtcp.app_data.mcptt.priority -e rtp.payload | tr '\n' ' ')"
}

packets | capture ethernet-ipv4.pcap -F pcap "${ipv4[@]}"
packets | capture ethernet-ipv6.pcapng -F pcapng "${ipv6[@]}"
packets | capture raw-ipv4.pcapng -F pcapng -l 101 "${ipv4[@]}"
packets | capture raw-ipv6.pcap -F pcap -l 101 "${ipv6[@]}"
quietly editcap -F nsecpcap "$work/ethernet-ipv6.pcapng" "$work/nanoseconds.pcap"
quietly editcap -a '1:a comment' "$work/ethernet-ipv4.pcap" "$work/commented.pcapng"

frames raw-ipv4.pcapng >"$work/ip4"
frames raw-ipv6.pcap >"$work/ip6"
sed 's/^/02000000000102000000000288a80001810000640800/' "$work/ip4" | capture qinq.pcapng
sed 's/^/00000304000600000000000000000800/' "$work/ip4" | capture cooked-v1.pcap -F pcap -l 113
sed 's/^/86dd000000000001030400060000000000000000/' "$work/ip6" | capture cooked-v2.pcapng -l 276
sed 's/^/02000000/' "$work/ip4" | capture loopback.pcap -F pcap -l 0
capture mb2u-4-in-6.pcapng -6 2001:db8::1,2001:db8::9 -u 7000,7000 <"$work/ip4"
capture mb2u-6-in-4.pcapng -4 192.0.2.1,192.0.2.9 -u 7000,7000 <"$work/ip6"

for path in "$work"/*.pcap "$work"/*.pcapng; do
    check "${path##*/}"
done

quietly mergecap -a -w "$work/mixed-links" "$work"/{qinq.pcapng,cooked-v1.pcap,nanoseconds.pcap}
check mixed-links 3
arrivals() { dissect "$work/$1" -T fields -e frame.time_epoch; }
expect "times are kept" "$(arrivals mixed-links)" "$(arrivals clear)"

expect "a pipe from tshark" "2 packets: 2 decrypted" \
    "$(quietly tshark -r "$work/qinq.pcapng" -w - | inspect - --show summary)"
expect "a dump by tshark" "1 packet: 1 decrypted" \
    "$(quietly tshark -r "$work/qinq.pcapng" -c 1 -x | inspect - --show summary)"

quietly editcap -s 60 "$work/ethernet-ipv4.pcap" "$work/snapped"
expect "snapped packets" "2 packets: 2 snapped" "$(inspect "$work/snapped" --show summary)"

status=0
head -c -10 "$work/ethernet-ipv4.pcap" | inspect - >"$work/report" 2>&1 || status=$?
expect "a cut file" "2 1" "$status $(grep -c 'cut short' "$work/report")"
