#!/usr/bin/env bash
# Loses one node of a 10+4 pool on 28 rate-limited servers, and times its rebuilding onto one replacement
# and onto the other nodes, by trace repair and by decoding. Fails if the gain misses its target.
# Usage: scripts/rebuild-bench.sh [MIB [RATE]]    as root; by default, 512 MiB on links of 25mbit
# The links must be slow enough that they are the limit, and not the processors that all servers share.
# MENDFS=path uses that binary instead of building one.
set -euo pipefail
source "$(dirname "$0")/network-lib.sh"

readonly NODES=28 LOST=3 MIN_SPEEDUP=3
mib=${1:-512} rate=${2:-25mbit}
[[ $mib =~ ^[1-9][0-9]*$ ]] || die "\"$mib\" is not a size; give a whole number of MiB"

# Every rebuilding starts from the same pool. Shards never change, so their copies can be links.
copy_pool() {
    rm -rf "$2" && mkdir "$2"
    cp "$1/pool.toml" "$2"
    for node in "$1"/node-*/; do
        cp -al "$node" "$2"
        find "$2/$(basename "$node")" -type f ! -name '*.shard' -exec sh -c \
            'for file; do cp -p "$file" copy && mv copy "$file"; done' sh {} +
    done
}

# rebuild SCHEME one|rest: prints a row, and sets `seconds`.
rebuild() {
    local scheme=$1 onto=$2 began rebuilt moved
    rm -r node-*/ && copy_pool saved restored && mv restored/* .
    echo "heal_scheme = \"$scheme\"" >>pool.toml
    # With its directory gone, a node is made again in place. With someone's file in it, it cannot be.
    rm -r "node-$LOST"
    if [[ $onto == rest ]]; then mkdir "node-$LOST" && touch "node-$LOST/taken"; fi

    limit_links "$rate"
    began=$EPOCHREALTIME
    case $onto in
    one) on mount "$mendfs" heal pool.toml --json ;;
    rest) on mount "$mendfs" remove pool.toml "$LOST" --json | jq .repairs ;;
    esac >ledger.json
    seconds=$(calculate "$EPOCHREALTIME - $began")
    free_links

    jq -e --arg scheme "$scheme" 'length > 0 and all(.scheme == $scheme)' ledger.json >/dev/null ||
        die "the ledger does not show a $scheme repair: $(cat ledger.json)"
    on mount "$mendfs" scrub pool.toml >scrub.log || die "the pool is not whole: $(cat scrub.log)"
    mount_pool
    cmp data mnt/data
    unmount_pool
    rebuilt=$(jq 'map(.rebuilt_bytes) | add' ledger.json)
    moved=$(jq 'map(.helper_bytes + .exchange_bytes + .overhead_bytes) | add' ledger.json)
    printf '%-6s  %-4s %12d %8.3f %8.2f\n' "$scheme" "$onto" "$rebuilt" "$(calculate "$moved / $rebuilt")" "$seconds"
}

echo "Starting $NODES servers, and storing $mib MiB."
start_hosts "$NODES"
write_pool_file "${addresses[@]}"
# A full drive has thousands of shards. This gives a small one enough to spread.
printf 'data = 10\nparity = 4\nsegment_size = "%d KiB"\n' $((mib * 1024 / 64)) >>pool.toml
on mount "$mendfs" init pool.toml >/dev/null
head -c "${mib}M" /dev/urandom >data
mount_pool
cp data mnt/
unmount_pool
copy_pool . saved

printf 'Each link carries %s each way. The times are those of whole commands.\n\n' "$rate"
printf '%-6s  %-4s %12s %8s %8s\n' scheme onto rebuilt moved/B seconds
declare -A times
for scheme in trace decode; do
    for onto in one rest; do
        rebuild "$scheme" "$onto"
        times[$scheme-$onto]=$seconds
    done
done

speedup() { calculate "${times[$1]} / ${times[$2]}"; }
printf '\nOnto the rest is %.2f times as fast as onto one by trace repair (target: %s), and %.2f times by decoding.\n' \
    "$(speedup trace-one trace-rest)" "$MIN_SPEEDUP" "$(speedup decode-one decode-rest)"
printf 'Onto the rest, trace repair is %.2f times as fast as decoding.\n' "$(speedup decode-rest trace-rest)"
holds "$(speedup trace-one trace-rest) >= $MIN_SPEEDUP" || die "rebuilding onto the rest missed its target"
