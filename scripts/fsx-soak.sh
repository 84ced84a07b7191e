#!/usr/bin/env bash
# Runs fsx on a new pool for far longer than the tests do.
#
#     scripts/fsx-soak.sh [OPERATIONS [FIRST_SEED]]     by default a million, and 1
#
# It works in a scratch directory under TMPDIR. MENDFS names a binary to use instead of building one.
# With BOTH=1 the pool is encrypted and compressed.
set -euo pipefail
source "$(dirname "$0")/common.sh"

operations=${1:-1000000}
seed=${2:-1}
[[ $operations =~ ^[1-9][0-9]*$ && $seed =~ ^(0|[1-9][0-9]*)$ ]] || die "give the operations and the seed as whole numbers"
need_crates fsx@0.3.2
find_mendfs
enter_scratch
if [[ -n ${BOTH:-} ]]; then
  head -c 32 /dev/urandom >key
  mount_options=(-o "key_file=key,compression=zstd")
fi
mount_pool

# fsx never unmaps what it has read, so one long run slows down and then runs out of mappings.
run_length=20000
for ((left = operations, next = seed; left > 0; left -= run_length, next++)); do
  printf 'seed %d: ' "$next"
  fsx -f "$repository/tests/suites/fsx.toml" -N $((left < run_length ? left : run_length)) -S "$next" \
    -P "$scratch" mnt/fsx.dat
done
sum=$(cksum <mnt/fsx.dat)
remount_pool
[[ $(cksum <mnt/fsx.dat) == "$sum" ]] || die "the file changed across a remount"
"$mendfs" scrub pool
echo "$operations operations from seed $seed passed in $SECONDS s; the pool takes $(du -sh pool | cut -f1)"
