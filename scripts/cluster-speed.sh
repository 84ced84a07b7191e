#!/usr/bin/env bash
# Compares sequential writes and reads on 14 servers over loopback with those on 14 directories.
# Usage: scripts/cluster-speed.sh [MIB [RUNS]]    1024 MiB and the median of 3 runs by default
# MENDFS=path uses that binary instead of building one. TMPDIR chooses the drive.
set -euo pipefail
source "$(dirname "$0")/cluster-lib.sh"

mib=${1:-1024} runs=${2:-3}
[[ $mib =~ ^[1-9][0-9]*$ && $runs =~ ^[1-9][0-9]*$ ]] || die "give the size and the runs as whole numbers"
prepare

addresses=()
for node in {00..13}; do
    start_server "served-$node" 127.0.0.1:0
    addresses+=("$(listening_on "served-$node")")
done
write_pool_file "${addresses[@]}"
head -c "${mib}M" /dev/urandom >data
sync data

# Appends to a file the MiB/s of one dd.
time_dd() {
    local began=$EPOCHREALTIME
    dd bs=1M status=none "${@:2}"
    { calculate "$mib / ($EPOCHREALTIME - $began)" && echo; } >>"$1"
}

mount_pool() { RUST_LOG=warn "$mendfs" mount "$1" mnt --daemon --log "$lab/mount.log"; }
unmount_pool() { "$mendfs" unmount mnt >/dev/null; }

measure() {
    local pool=$1 name=$2
    "$mendfs" init "$pool" >/dev/null
    mount_pool "$pool"
    time_dd "$name.write" if=data of=mnt/data conv=fsync
    unmount_pool

    mount_pool "$pool"
    time_dd "$name.cached" if=mnt/data of=/dev/null
    unmount_pool

    mount_pool "$pool"
    find . -path ./mnt -prune -o -name '*.shard' -exec dd if={} iflag=nocache count=0 status=none \;
    time_dd "$name.cold" if=mnt/data of=/dev/null
    cmp data mnt/data
    unmount_pool
    rm -rf local served-??
}

median() { sort -n "$1" | sed -n "$(((runs + 1) / 2))p"; }

for _ in $(seq "$runs"); do
    measure local directories
    measure pool.toml servers
done
printf '%-28s %12s %12s %6s\n' MiB/s directories servers ratio
for row in "write:write and fsync" "cold:read from the drive" "cached:read from the page cache"; do
    near=$(median "directories.${row%%:*}") far=$(median "servers.${row%%:*}")
    printf '%-28s %12.0f %12.0f %6.2f\n' "${row#*:}" "$near" "$far" "$(calculate "$far / $near")"
done
