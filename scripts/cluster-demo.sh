#!/usr/bin/env bash
# Runs a 10+4 pool on 14 servers, each in a network namespace of its own, wipes nodes, and sets the
# ledger beside the kernel's byte counts. Fails if a figure misses its target.
# Usage: scripts/cluster-demo.sh [MIB]    as root; MIB of data are stored, 512 by default
# MENDFS=path uses that binary instead of building one.
set -euo pipefail
source "$(dirname "$0")/network-lib.sh"

readonly NODES=14 LINK_RATE=200mbit MAX_BYTES_PER_BYTE=6.9 MIN_SPEEDUP=1.4
mib=${1:-512}
[[ $mib =~ ^[1-9][0-9]*$ ]] || die "\"$mib\" is not a size; give a whole number of MiB"

# Wipes some nodes, heals them by a scheme, and prints a row. Sets `ratio` and `seconds`.
wipe_and_heal() {
    local scheme=$1 lost=("${@:2}") node received at_mount rebuilt moved
    for node in "${lost[@]}"; do mv "node-$node" "wiped-$node"; done
    received=$(counted rx "${lost[@]}")
    at_mount=$(($(counted rx mount) + $(counted tx mount)))
    on mount "$mendfs" heal pool.toml --scheme "$scheme" --json >ledger.json
    received=$(($(counted rx "${lost[@]}") - received))
    at_mount=$(($(counted rx mount) + $(counted tx mount) - at_mount))

    for node in "${lost[@]}"; do
        for shard in "wiped-$node"/*.shard; do cmp "$shard" "node-$node/${shard##*/}"; done
        rm -r "wiped-$node"
    done
    jq -e --arg scheme "$scheme" 'length > 0 and all(.scheme == $scheme)' ledger.json >/dev/null ||
        die "the ledger does not show a $scheme repair: $(cat ledger.json)"
    rebuilt=$(jq 'map(.rebuilt_bytes) | add' ledger.json)
    moved=$(jq 'map(.helper_bytes + .exchange_bytes + .overhead_bytes) | add' ledger.json)
    seconds=$(jq 'map(.seconds) | add' ledger.json)
    ((moved <= received)) || die "the ledger booked $moved bytes, but only $received arrived"
    ratio=$(calculate "$received / $rebuilt")
    printf '%4d  %-6s %12d %12d %12d %8.3f %8.3f %10d %8.2f\n' "${#lost[@]}" "$scheme" "$rebuilt" \
        "$moved" "$received" "$(calculate "$moved / $rebuilt")" "$ratio" "$at_mount" "$seconds"
}

echo "Starting $NODES servers, and storing $mib MiB."
start_hosts "$NODES"
write_pool_file "${addresses[@]}"
on mount "$mendfs" init pool.toml >/dev/null
head -c "${mib}M" /dev/urandom >data
mount_pool
cp data mnt/
unmount_pool

echo "Each link now carries $LINK_RATE each way."
limit_links "$LINK_RATE"
cat <<'END'

ledger:   what the ledger says was sent, digests included
received: what the replacements' interfaces counted, with gRPC, TLS, TCP, IP and Ethernet headers
mount:    what the mount's interface counted, in and out

END
printf '%4s  %-6s %12s %12s %12s %8s %8s %10s %8s\n' \
    lost scheme rebuilt ledger received ledger/B recv/B mount seconds
speedups=() ratios=()
for lost in "3" "3 7" "3 7 12"; do
    read -ra nodes <<<"$lost"
    wipe_and_heal trace "${nodes[@]}"
    ratios+=("$ratio")
    trace_seconds=$seconds
    wipe_and_heal decode "${nodes[@]}"
    speedups+=("$(calculate "$seconds / $trace_seconds")")
done

free_links
mount_pool
cmp data mnt/data
unmount_pool

printf '\nEvery rebuilt shard equals the one wiped, and the data reads back.\n'
printf 'Trace repair is %.2f times as fast as decoding for one lost node (target: %s), %.2f for two, %.2f for three.\n' \
    "${speedups[0]}" "$MIN_SPEEDUP" "${speedups[1]}" "${speedups[2]}"
printf 'Bytes received per rebuilt byte, for one lost node (target: at most %s): %.3f\n' \
    "$MAX_BYTES_PER_BYTE" "${ratios[0]}"
holds "${speedups[0]} >= $MIN_SPEEDUP" || die "trace repair missed its speed target"
holds "${ratios[0]} <= $MAX_BYTES_PER_BYTE" || die "trace repair missed its traffic target"
