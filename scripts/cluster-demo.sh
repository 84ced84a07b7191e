#!/usr/bin/env bash
# Runs a 10+4 pool on 14 servers, each in a network namespace of its own, wipes nodes, and heals them by each
# strategy. Prints the table of docs/cluster.md from the kernel's byte counts, and fails if it misses a target.
# Usage: scripts/cluster-demo.sh [MIB [MBIT]]    as root; 256 MiB are stored, and links carry 100 Mbit/s
# MENDFS=path uses that binary instead of building one.
set -euo pipefail
source "$(dirname "$0")/network-lib.sh"

readonly NODES=14 MAX_BYTES_PER_BYTE=6.9 MIN_SPEEDUP=1.4 MAX_OVER_BOUND=1.15
mib=${1:-256} mbit=${2:-100}
[[ $mib =~ ^[1-9][0-9]*$ && $mbit =~ ^[1-9][0-9]*$ ]] || die "give the size and the rate as whole numbers"
declare -A seconds received
misses=()

# One line for each server: what it has received, and sent.
counters() { for host in "${hosts[@]:1}"; do echo "$(counted rx "$host") $(counted tx "$host")"; done; }

# Wipes some nodes, heals them by a strategy, and prints a row.
wipe_and_heal() {
    local strategy=$1 lost=("${@:2}") node arrived busiest at_mount size moved took over_bound
    for node in "${lost[@]}"; do mv "node-$node" "wiped-$node"; done
    counters >before
    arrived=$(counted rx "${lost[@]}")
    at_mount=$(($(counted rx mount) + $(counted tx mount)))
    on mount "$mendfs" heal pool.toml --scheme "$strategy" --json >ledger.json
    arrived=$(($(counted rx "${lost[@]}") - arrived))
    at_mount=$(($(counted rx mount) + $(counted tx mount) - at_mount))
    busiest=$(counters | paste - before | awk '{ print $1 - $3; print $2 - $4 }' | sort -g | tail -n 1)

    for node in "${lost[@]}"; do
        for shard in "wiped-$node"/*.shard; do cmp "$shard" "node-$node/${shard##*/}"; done
        rm -r "wiped-$node"
    done
    size=$(($(jq 'map(.rebuilt_bytes) | add' ledger.json) / ${#lost[@]}))
    moved=$(jq 'map(.helper_bytes + .exchange_bytes + .overhead_bytes) | add' ledger.json)
    took=$(jq 'map(.seconds) | add' ledger.json)
    ((moved <= arrived)) || die "the ledger booked $moved bytes, but only $arrived arrived"
    ((at_mount < arrived / 20)) || die "$at_mount bytes crossed the mount's link"
    over_bound=$(calculate "$took / ($busiest * 8 / $mbit / 1e6)")
    holds "$over_bound <= $MAX_OVER_BOUND" || misses+=("$strategy with ${#lost[@]} lost leaves its busiest link idle")
    seconds[$strategy ${#lost[@]}]=$took
    received[$strategy ${#lost[@]}]=$(calculate "$arrived / $size")
    printf '| %d | %s | %.2f | %.2f | %.2f | %.1f | %.2f |\n' "${#lost[@]}" "$strategy" "$(calculate "$moved / $size")" \
        "$(calculate "$arrived / $size")" "$(calculate "$busiest / $size")" "$took" "$over_bound"
}

say "Starting $NODES servers, and storing $mib MiB."
start_hosts "$NODES"
write_pool_file "${addresses[@]}"
on mount "$mendfs" init pool.toml >/dev/null
head -c "${mib}M" /dev/urandom >data
mount_pool
cp data mnt/
unmount_pool

say "Each link now carries $mbit Mbit/s each way. Bytes are in units of one node's contents."
limit_links "${mbit}mbit"
echo '| lost | strategy | ledger | received | busiest link | seconds | over the bound |'
echo '|---|---|---|---|---|---|---|'
for lost in "3" "3 7" "3 7 12"; do
    read -ra nodes <<<"$lost"
    for strategy in trace cheapest decode; do wipe_and_heal "$strategy" "${nodes[@]}"; done
done

free_links
mount_pool
cmp data mnt/data
unmount_pool
say "Every rebuilt shard equals the one wiped, and the data reads back."

holds "${seconds[decode 1]} / ${seconds[trace 1]} >= $MIN_SPEEDUP" || misses+=("trace repair of one node is too slow")
holds "${received[trace 1]} <= $MAX_BYTES_PER_BYTE" || misses+=("trace repair of one node moves too much")
for lost in 2 3; do
    holds "${received[cheapest $lost]} < ${received[decode $lost]}" || misses+=("cheapest is not, with $lost lost")
done
((${#misses[@]} == 0)) || die "$(printf '%s; ' "${misses[@]}")"
