#!/usr/bin/env bash
# Runs fuzz targets: scripts/fuzz.sh [SECONDS [TARGET...]]. By default each for five minutes, as
# many at once as there are cores (or $JOBS). Needs cargo-fuzz and a C++ compiler.
#
# The targets reach no unsafe code of ours, so no sanitizer is used and stable Rust is enough.
set -euo pipefail
cd "$(dirname "$0")/.."

export seconds=${1:-300}
targets=("${@:2}")
((${#targets[@]})) || mapfile -t targets < <(cargo fuzz list --fuzz-dir tests/fuzz)
cargo fuzz build --fuzz-dir tests/fuzz --sanitizer none --debug-assertions --codegen-units 16

fuzz() {
    local corpus=tests/fuzz/corpus/$1 artifacts=tests/fuzz/artifacts/$1/ seeds=tests/fuzz/seeds/$1
    mkdir -p "$corpus" "$artifacts"
    if [[ $1 == config_file ]]; then
        for example in config/*.toml; do
            sed 's/^#\([a-z]\)/\1/; s/#.*//' "$example" >"$corpus/${example##*/}"
        done
    fi
    [[ ! -d $seeds ]] || cp "$seeds"/* "$corpus"
    local status=0 built=(tests/fuzz/target/*/release/"$1")
    "${built[0]}" -max_total_time="$seconds" -timeout=20 -artifact_prefix="$artifacts" "$corpus" 2>"$artifacts/log" || status=$?
    echo "$1: $(tail -n 1 "$artifacts/log")"
    return "$status"
}
export -f fuzz
# shellcheck disable=SC2016
printf '%s\n' "${targets[@]}" | xargs -P "${JOBS:-$(nproc)}" -I{} bash -c 'fuzz "$1"' - {}
