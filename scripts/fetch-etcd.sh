#!/usr/bin/env bash
# Unpacks the newest etcd of Debian's later suites into a folder, and installs nothing.
#
#     scripts/fetch-etcd.sh [FOLDER]        # target/etcd by default
#     scripts/cluster-test.py --etcd FOLDER/bin
#
# It uses the Debian mirror that apt has here, with package lists of its own. apt checks each list
# against Debian's archive keys, and each package against its list. ETCD_SUITES names the suites to
# try, newest first. If none has an etcd that runs here, it prints "skipped: ..." and succeeds.
set -euo pipefail

folder=$(realpath -m "${1:-$(dirname "$0")/../target/etcd}")
read -ra suites <<<"${ETCD_SUITES:-unstable testing stable}"
keyring=/usr/share/keyrings/debian-archive-keyring.gpg
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

# Prints the URL of the first configured source that is Debian's main archive.
mirror() {
    # shellcheck disable=SC2016
    apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' 'Identifier: Packages' | sed -n 1p
}

private_apt() {
    apt-get -qq -o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts=- \
        -o Dir::State::Lists="$work/lists" -o Dir::State::Status=/dev/null -o Dir::Cache="$work/cache" \
        -o Acquire::Languages=none -o Acquire::IndexTargets::deb::DEP-11::DefaultEnabled=false \
        -o APT::Update::Error-Mode=any -o APT::Sandbox::User="$(id -un)" "$@"
}

# unpack MIRROR SUITE: leaves etcd and the C library that it was built for in $work/root.
unpack() {
    rm -rf "${work:?}"/*
    mkdir -p "$work"/{lists/partial,cache,packages,root}
    echo "deb [signed-by=$keyring] $1 $2 main" >"$work/sources.list"
    private_apt update || return
    (cd "$work/packages" && private_apt download etcd-server etcd-client libc6) || return
    for package in "$work"/packages/*.deb; do
        dpkg-deb --extract "$package" "$work/root" || return
    done
}

# Moves $work/root into the folder, with a script in bin/ for each program that runs it on that C library.
place() {
    local loader program
    rm -rf "${folder:?}"/{bin,root}
    mkdir -p "$folder/bin"
    mv "$work/root" "$folder/root" || return
    loader=$(find "$folder/root" -type f -name 'ld-linux*.so.*' -print -quit)
    for program in "$folder"/root/usr/bin/etcd*; do
        printf '#!/usr/bin/env bash\nexec %q --library-path %q %q "$@"\n' "$loader" "${loader%/*}" "$program" |
            install -m 755 /dev/stdin "$folder/bin/${program##*/}" || return
    done
}

source_url=$(mirror)
if [[ -z $source_url ]]; then
    # apt knows the origin of a source only once it has its lists.
    apt-get update -qq || true
    source_url=$(mirror)
fi
if [[ -z $source_url ]]; then
    echo "skipped: a newer etcd, because apt has no Debian mirror here"
    exit 0
fi
for suite in "${suites[@]}"; do
    if unpack "$source_url" "$suite" && place && version=$("$folder/bin/etcd" --version); then
        echo "${version%%$'\n'*}, from Debian $suite, is in $folder/bin"
        exit 0
    fi
done
rm -rf "${folder:?}"/{bin,root}
echo "skipped: a newer etcd, because none could be had from Debian ${suites[*]}"
