#!/usr/bin/env bash
# Runs the soak of tests/soak for longer than the tests do.
#
#     scripts/soak.sh [SECONDS [SEED [POOL...]]]     by default 300, a random seed, and all four pools
#
# A POOL is plain, compressed, encrypted or both, and each is soaked for that many seconds, under TMPDIR.
# The seed repeats the random choices, but not the timing, so a failure may take several runs to recur.
set -euo pipefail
source "$(dirname "$0")/common.sh"

seconds=${1:-300}
seed=${2:-$((RANDOM << 15 | RANDOM))}
pools=("${@:3}")
((${#pools[@]})) || pools=(plain compressed encrypted both)
[[ $seconds =~ ^[0-9]{1,9}$ && $seed =~ ^[0-9]{1,18}$ ]] || die "give the seconds and the seed as whole numbers"
for pool in "${pools[@]}"; do
  [[ $pool =~ ^(plain|compressed|encrypted|both)$ ]] || die "there is no pool $pool; give plain, compressed, encrypted or both"
done

need_rust
need_packages fusermount3:fuse3
cd "$repository"
for pool in "${pools[@]}"; do
  MENDFS_SOAK_SECONDS=$seconds MENDFS_SOAK_SEED=$seed MENDFS_SOAK_POOL=$pool \
    cargo test --locked --test soak -- --nocapture files_keep_to_their_history
done
