#!/usr/bin/env bash
# Runs fsx on a new pool for far longer than the tests do.
#
#     scripts/fsx-soak.sh [OPERATIONS [SEED]]     by default a million, and 1
#
# It works in a scratch directory under TMPDIR. MENDFS names a binary to use instead of building one.
set -euo pipefail
source "$(dirname "$0")/common.sh"

operations=${1:-1000000}
seed=${2:-1}
need_crates fsx@0.3.2
find_mendfs
enter_scratch
mount_pool

fsx -f "$repository/tests/suites/fsx.toml" -N "$operations" -S "$seed" -P "$scratch" mnt/fsx.dat
sum=$(cksum <mnt/fsx.dat)
remount_pool
[[ $(cksum <mnt/fsx.dat) == "$sum" ]] || die "the file changed across a remount"
"$mendfs" scrub pool
echo "$operations operations with seed $seed passed in $SECONDS s; the pool takes $(du -sh pool | cut -f1)"
