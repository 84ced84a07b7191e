#!/usr/bin/env bash
# Fills a new 10+4 pool, deletes three nodes, and checks every byte during and after their repair.
#
#     scripts/demo.sh [BIG_FILE_MIB [TREE]]       by default 256 and /usr/include
#
# It works in a scratch directory under TMPDIR. MENDFS names a binary to use instead of building one.
set -euo pipefail
source "$(dirname "$0")/common.sh"

big_mib=${1:-256}
tree=$(realpath "${2:-/usr/include}")
[[ $big_mib =~ ^(0|[1-9][0-9]*)$ ]] || die "give the big file's size as a number of MiB, such as 4096"
[[ -d $tree ]] || die "$tree is not a directory"

step() { printf '\n[%3d s] %s\n' "$SECONDS" "$*"; }
is_healthy() { "$mendfs" status pool >/dev/null; }
has_logged() { grep -q "$1" log; }

check_contents() {
  diff -r --no-dereference "$tree" mnt/tree || die "the tree differs"
  [[ $(cksum <mnt/big) == "$big_sum" ]] || die "the big file differs"
  echo "every byte is right"
}

# The sum of one key over the ledger's entries.
ledger_total() {
  local value total=0
  for value in $("$mendfs" repairs pool --json | grep -oE "\"$1\": ?[0-9]+" | grep -oE '[0-9]+$'); do
    total=$((total + value))
  done
  echo "$total"
}

find_mendfs
enter_scratch

step "Copying $(find "$tree" -type f | wc -l) files from $tree, and one of $big_mib MiB, to a new pool"
mount_pool
cp -r "$tree" mnt/tree
big_sum=$(head -c "${big_mib}M" /dev/urandom | tee mnt/big | cksum)
# So that what is read next comes from the nodes, not from the kernel's cache.
remount_pool

step "rm -rf pool/node-03 pool/node-07 pool/node-12"
rm -rf pool/node-03 pool/node-07 pool/node-12
within 60 has_logged "repair started" || die "no repair has started"

step "Reading everything back as the repair starts"
check_contents
within $((120 + big_mib)) is_healthy || die "the pool has not healed"
within 60 has_logged "repair finished" || die "the repair has not been logged"

step "mendfs repairs pool"
"$mendfs" repairs pool
rebuilt=$(ledger_total rebuilt_bytes)
moved=$(($(ledger_total helper_bytes) + $(ledger_total exchange_bytes)))
((rebuilt > 0 && 2 * moved == 13 * rebuilt)) || die "$moved bytes moved to rebuild $rebuilt is not 6.5 per byte"
echo "$moved bytes moved to rebuild $rebuilt: 6.5 per byte, where decoding for each node moves 10"

step "Deleting four other nodes, so that reading needs the rebuilt ones"
"$mendfs" unmount mnt
rm -rf pool/node-00 pool/node-01 pool/node-02 pool/node-04
mount_pool
check_contents

step "The demo passed"
