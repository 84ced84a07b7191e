#!/usr/bin/env bash
# Fuzzes the decoders of everything that is read from a node. Usage: fuzz.sh [SECONDS]
set -euo pipefail
cd "$(dirname "$0")/.."
command -v cargo-fuzz >/dev/null || cargo install --locked cargo-fuzz
# The decoders hold no unsafe code, so there is no sanitizer, and the stable toolchain will do.
cargo fuzz run --fuzz-dir tests/fuzz --sanitizer none --dev decoders -- \
  -max_total_time="${1:-600}" -max_len=8192 -malloc_limit_mb=128 -timeout=10 -print_final_stats=1
