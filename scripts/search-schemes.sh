#!/usr/bin/env bash
# Searches again for the repair schemes of small pools, and rewrites their table.
# Usage: scripts/search-schemes.sh [SEED [MOVES]]
# The defaults reproduce the table as shipped, in about five minutes on one core.
set -euo pipefail
cd "$(dirname "$0")/.."

table=$(nice cargo run --quiet --release --example search -- "${1:-1}" "${2:-5000}")
echo "$table" >src/code/planner/searched.txt
