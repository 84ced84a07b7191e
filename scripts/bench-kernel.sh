#!/usr/bin/env bash
# Races the coding kernel against ISA-L on one thread, and prints medians and ratios.
# Run it on an idle x86-64 machine. The first run builds ISA-L, which takes a few minutes.
set -euo pipefail
cd "$(dirname "$0")/.."

packages=(nasm autoconf automake libtool make libclang-dev libisal2)
if command -v apt-get >/dev/null && ! dpkg -s "${packages[@]}" >/dev/null 2>&1; then
    sudo=$([ "$(id -u)" = 0 ] || echo sudo)
    $sudo apt-get update -qq
    $sudo apt-get install -y -qq --no-install-recommends "${packages[@]}"
fi

cargo build --quiet --release --locked --manifest-path benches/kernel/Cargo.toml \
    --target-dir target/bench-kernel --example bench-kernel
bench=target/bench-kernel/release/examples/bench-kernel

"$bench" vendored
echo
MENDFS_KERNEL=avx2 "$bench" system-avx2
