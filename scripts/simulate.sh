#!/usr/bin/env bash
# Runs the simulation. One seed prints its history; add RUST_LOG=debug for the product's log too.
# With MENDFS_DIGESTS=1, prints for each seed a digest of every byte left on the drives.
# Usage: simulate.sh SEED | FIRST..END
set -euo pipefail
cd "$(dirname "$0")/.."
# Mapping and unmapping big buffers would otherwise take a third of the time.
export GLIBC_TUNABLES=glibc.malloc.mmap_threshold=33554432:glibc.malloc.trim_threshold=1000000000:glibc.malloc.top_pad=100000000
MENDFS_SEEDS=${1:?give a seed, or a range such as 0..100000} cargo test --release --lib sim::the_promises_hold -- --nocapture
