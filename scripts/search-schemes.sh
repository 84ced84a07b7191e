#!/usr/bin/env bash
# Searches again for the repair schemes of small pools, and rewrites their two tables.
# Usage: scripts/search-schemes.sh [SEED [MOVES]]    which apply to the first table
# The defaults reproduce the tables as shipped, in about ten minutes of processor time.
set -euo pipefail
cd "$(dirname "$0")/.."

table=$(nice cargo run --quiet --release --example search -- "${1:-1}" "${2:-5000}")
echo "$table" >src/code/planner/searched.txt
table=$(nice cargo run --quiet --release --features search --example collectors)
echo "$table" >src/code/planner/collectors.txt
