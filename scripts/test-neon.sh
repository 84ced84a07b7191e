#!/usr/bin/env bash
# Runs the tests of the kernel and the code as 64-bit ARM programs under qemu-user.
#
# It needs Debian 12 on x86-64, but no rustup target: Debian's own rustc and its ARM standard
# library are unpacked under target/neon, and the system's Rust is left alone.
set -euo pipefail
cd "$(dirname "$0")/.."
dir=$PWD/target/neon

packages=(qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross)
if ! dpkg -s "${packages[@]}" >/dev/null 2>&1; then
    sudo=$([ "$(id -u)" = 0 ] || echo sudo)
    $sudo apt-get update -qq
    $sudo apt-get install -y -qq --no-install-recommends "${packages[@]}"
fi

if [ ! -e "$dir/unpacked" ]; then
    mkdir -p "$dir"/{lists/partial,cache,debs}
    apt=(-o APT::Architectures::=amd64 -o APT::Architectures::=arm64
        -o "Dir::State::Lists=$dir/lists" -o "Dir::Cache=$dir/cache")
    needs() { apt-cache "${apt[@]}" depends "$1" | awk -v want="$2" '/Depends/ && $2 ~ want { print $2 }'; }
    apt-get "${apt[@]}" update -qq
    std=$(needs libstd-rust-web-dev '^libstd-rust')
    (cd "$dir/debs" && apt-get "${apt[@]}" download -qq \
        rustc-web libstd-rust-web-dev{,:arm64} "$std" "$(needs "$std" '^libllvm')")
    for deb in "$dir"/debs/*.deb; do dpkg --extract "$deb" "$dir/root"; done
    touch "$dir/unpacked"
fi

export LD_LIBRARY_PATH=$dir/root/usr/lib/x86_64-linux-gnu
export RUSTC=$dir/root/usr/bin/rustc
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER="qemu-aarch64 -L /usr/aarch64-linux-gnu"
cargo test --lib --target aarch64-unknown-linux-gnu --target-dir "$dir/build" -- simd:: code::
