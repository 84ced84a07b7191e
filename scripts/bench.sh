#!/usr/bin/env bash
# Measures mendfs against its peers, interleaved, and prints medians and ratios. Run it as root on
# a quiet machine: it empties the kernel's caches.
#
# Usage: bench.sh [mount] [heal] [small] [drives] [kernel] [scale] [shelf] [shards] [snapshots] [instant] [stored]
#   The first five are the default.
#   ROUNDS=3 MIB=1024        rounds, and the size of the big file; mount takes half of that, and drives eight times
#   FILES=1000000 GIB=20     the larger size of each scale run; the smaller is a tenth. For instant, GIB is 10
#   SHARD_MIB=256            the size of the shards that fill the shelf; format 1 made them 4 MiB
#   SHARDS=40000             the real shard files on each drive, in the larger of two runs
#   TMPDIR                   the drive to measure on
#   PEERS="btrfs glusterfs"  what mount is compared with, besides bindfs
set -euo pipefail
source "$(dirname "$0")/common.sh"
source "$(dirname "$0")/peers-lib.sh"
cd "$repository"
((EUID == 0)) || die "run this as root, so that it can empty the caches"
need_packages bindfs:bindfs gocryptfs:gocryptfs mkfs.ext4:e2fsprogs
[ $# -gt 0 ] || set -- mount heal small drives kernel

SCRATCH=$(mktemp -d)
export SCRATCH
trap 'stop_peers; umount -l "$SCRATCH"/{mendfs,mendfs/mendfs,no-snapshots/mendfs,bindfs,gocryptfs,drives/mendfs,drives/pool/*} 2>/dev/null || true; rm -rf "$SCRATCH"' EXIT
start_peers
for part; do
  case $part in
    kernel) scripts/bench-kernel.sh ;;
    shelf)
      for percent in 10 100; do
        cargo bench --quiet --features shelf --bench shelf -- "$percent" "${SHARD_MIB:-256}"
      done
      ;;
    *) cargo bench --quiet --bench mount -- "$part" ;;
  esac
done
