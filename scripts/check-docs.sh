#!/usr/bin/env bash
# Runs the shell examples of the manual against a real gateway.
#
# Debian packages: curl jq openssl
set -euo pipefail

gateway=$(realpath "${MCX_GATEWAY:-target/debug/mcx-gateway}")
docs=$(realpath docs)
work=$(mktemp -d)
cd "$work"
export PATH=${gateway%/*}:$PATH TOKEN=manual
: >log
MCX_API_LISTEN=127.0.0.1:0 MCX_API_TOKEN=$TOKEN MCX_STATE_DIR=state "$gateway" run 2>log &
daemon=$!
trap 'kill -INT "$daemon"; wait "$daemon"; rm -rf "$work"' EXIT
for _ in $(seq 300); do
    API=$(sed -n 's/.*ready api=\([^ ]*\).*/\1/p' log)
    [[ -z $API ]] || break
    sleep 0.1
done
export API MCX_API_TOKEN=$TOKEN MCX_API_LISTEN=${API#http://}

for page in handset key-management bridging interworking regroup signalling-xml integration; do
    # shellcheck disable=SC2016
    sed -n '/^```sh$/,/^```$/{/^```/!p}' "$docs/$page.md" >script
    [[ -s script ]]
    bash -euo pipefail script >output || { tail -c 1000 output && echo "FAILED: $page" && exit 1; }
    echo "ok: $page"
done
