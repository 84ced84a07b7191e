#!/usr/bin/env bash
# Runs the simulation. One seed prints its history; add RUST_LOG=debug for the product's log too.
# With MENDFS_DIGESTS=1, prints for each seed a digest of every byte left on the drives.
# Usage: simulate.sh SEED | FIRST..END
set -euo pipefail
cd "$(dirname "$0")/.."
MENDFS_SEEDS=${1:?give a seed, or a range such as 0..100000} cargo test --release --lib sim::the_promises_hold -- --nocapture
