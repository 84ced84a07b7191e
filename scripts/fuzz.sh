#!/usr/bin/env bash
# Fuzzes the decoders of everything that is read from a node. Usage: fuzz.sh [SECONDS]
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$repository"
need_crates cargo-fuzz
# The package is put together here, because `cargo install --git` would find its binary in the tree.
mkdir -p target/fuzz
cp tests/fuzz/package.toml target/fuzz/Cargo.toml
# The same versions of the dependencies as the product has.
cp Cargo.lock target/fuzz/
# The decoders hold no unsafe code, so there is no sanitizer, and the stable toolchain will do.
cargo fuzz run --fuzz-dir target/fuzz --sanitizer none --dev decoders -- \
  -max_total_time="${1:-600}" -max_len=8192 -malloc_limit_mb=128 -timeout=10 -print_final_stats=1
