#!/bin/bash
# Checks MIKEY-SAKKE against wolfSSL and tshark.
#
#   scripts/interop-mikey.sh [CASES]   each side validates the other's keys, verifies its
#                                      signatures and opens its SAKKE data; tshark decodes ours
#   scripts/interop-mikey.sh speed     CPU time to open a CSK upload, beside wolfSSL's verify and
#                                      derive; fails unless ours is at least twice as fast
#
# Debian packages: gcc libwolfssl-dev tshark
set -euo pipefail
export LC_ALL=C
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Builds the unit tests, passing any arguments to cargo, and wolfSSL's side.
build() {
    tests=$(cargo test --lib --no-run --message-format=json-render-diagnostics "$@" |
        sed -n 's/.*"executable":"\([^"]*\)".*/\1/p')
    cc -O2 -Wall -Wextra -o "$work/wolfssl" scripts/interop/wolfssl-mikey.c -lwolfssl
}

# Usage: ours TEST ROUNDS
ours() {
    if ! MCX_INTEROP_DIR=$work MCX_INTEROP_ROUNDS=$2 \
        "$tests" --ignored --exact "mikey::tests::interop::$1" >"$work/log" 2>&1 ||
        ! grep -q ' 1 passed' "$work/log"; then
        cat "$work/log" >&2
        return 1
    fi
}

decode_with_tshark() {
    # 2269 is MIKEY's own port. The capture is only ever a file.
    cut -f1 "$work/messages" | sed 's/../& /g; s/^/000000 /' |
        text2pcap -q -u 2269,2269 - "$work/messages.pcap" >"$work/log" 2>&1
    tshark -r "$work/messages.pcap" -Y 'mikey.type == 26 && !_ws.malformed' -T fields \
        -e mikey.csb_id -e mikey.rand.data -e mikey.id.role -e mikey.ext.type \
        -e mikey.sakke.data -e mikey.sign.data |
        diff <(cut -f2- "$work/messages") -
}

check() {
    build
    ours write_ours "$1"
    "$work/wolfssl" answer <"$work/ours" >"$work/theirs"
    echo "ok: wolfSSL accepted our keys, signatures and SAKKE data in $1 cases"
    ours check_theirs "$1"
    echo "ok: we accepted wolfSSL's keys, signatures and SAKKE data in $1 cases"
    decode_with_tshark
    echo "ok: tshark decoded $1 messages"
}

theirs_open() { "$work/wolfssl" open "$1" <"$work/ours"; }
ours_open() { ours open_uploads "$1"; }

# Prints the CPU milliseconds of one round. A run of a single round takes the set-up out.
milliseconds() {
    local rounds=100 TIMEFORMAT='%3U %3S'
    { time "$1" 1 2>&3 && time "$1" $((rounds + 1)) 2>&3; } 3>&2 2>"$work/times" || return
    awk -v rounds=$rounds '{ t[NR] = $1 + $2 } END { print (t[2] - t[1]) * 1000 / rounds }' \
        "$work/times"
}

speed() {
    build --release
    ours write_ours 1
    for _ in 1 2 3 4 5; do
        milliseconds ours_open >>"$work/ours.ms"
        milliseconds theirs_open >>"$work/theirs.ms"
    done
    awk -v ours="$(median "$work/ours.ms")" -v theirs="$(median "$work/theirs.ms")" 'BEGIN {
        printf "mcx-gateway, open a CSK upload: %6.2f ms\n", ours
        printf "wolfSSL, verify and derive:     %6.2f ms\n", theirs
        printf "ratio:                          %6.2f\n", theirs / ours
        exit theirs < 2 * ours
    }'
}

median() { sort -n "$1" | sed -n 3p; }

mode=${1:-12}
case $mode in
speed) speed ;;
*[!0-9]* | 0*) echo "usage: $0 [CASES | speed]" >&2 && exit 2 ;;
*) check "$mode" ;;
esac
