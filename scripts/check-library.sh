#!/usr/bin/env bash
# Checks the crate as a user of the library gets it, without the daemon: its dependencies, lints,
# documentation and examples.
set -euo pipefail
cd "$(dirname "$0")/.."

crate_limit=90
foreign_target=x86_64-pc-windows-gnu

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# Runs an example, which must print each of the given texts.
example() {
    local name=$1 output text
    shift
    output=$(cargo run --quiet --no-default-features --example "$name")
    for text in "$@"; do
        grep -qF -- "$text" <<<"$output" || fail "$name did not print \"$text\", but: $output"
    done
    echo "ok: $name"
}

crates=$(cargo tree --no-default-features --edges normal,build --prefix none |
    awk '$1 != "mcx-gateway" { print $1, $2 }' | sort -u | wc -l)
((crates < crate_limit)) || fail "the library needs $crates crates; it must be fewer than $crate_limit"
echo "ok: $crates crates"

cargo clippy --quiet --no-default-features --lib --examples -- -D warnings
RUSTDOCFLAGS=-Dwarnings cargo doc --quiet --no-deps --no-default-features
echo "ok: lints and documentation"

if [[ -d $(rustc --print target-libdir --target "$foreign_target") ]]; then
    cargo check --quiet --no-default-features --target "$foreign_target"
    echo "ok: compiles for $foreign_target"
else
    echo "skipped: the check for Windows, which needs 'rustup target add $foreign_target'"
fi

example derive_keys "MKI         00112233027cef1b" "master key  90d96ba0768909b85480404c4e05760c" \
    "master salt 071a3797ce5fd7d5b01aceae"
example protect_voice "sent 57 octets" "heard: Engine 7 on scene" "replay refused" "reuse refused"
example floor_request 'server got Floor Request: [Priority(5), User("sip:alice@example.org")]' \
    "handset got Floor Granted: [Duration(30), Priority(5)]"
example mikey_sakke "a=key-mgmt:mikey ARo" "sip:bob@example.org got a PCK from sip:alice@example.org" \
    "both hold the same key: true"
