# What the cluster scripts share: a scratch directory, a binary, credentials and servers.
# shellcheck shell=bash

export LC_ALL=C
source "$(dirname "${BASH_SOURCE[0]}")/common.sh"
servers=()

calculate() { awk "BEGIN { printf \"%.6f\", $1 }"; }
holds() { awk "BEGIN { exit !($1) }"; }

# Sets `mendfs`, and moves into a new directory, `lab`, that has credentials in it.
prepare() {
    find_mendfs
    lab=$(mktemp -d -t mendfs-cluster.XXXXXX)
    trap clean_up EXIT
    cd "$lab" || exit
    "$mendfs" credentials keys >/dev/null
}

clean_up() {
    # A mount ends by itself once the kernel has let go of it.
    if grep -q " $lab/mnt " /proc/self/mounts; then umount -l "$lab/mnt" || fusermount3 -uz "$lab/mnt"; fi
    if ((${#servers[@]} > 0)); then
        kill "${servers[@]}" 2>/dev/null || true
        wait "${servers[@]}" 2>/dev/null || true
    fi
    rm -rf --one-file-system "$lab"
}

# start_server DIR ADDRESS [COMMAND TO RUN IT UNDER...]
start_server() {
    "${@:3}" "$mendfs" serve "$1" --listen "$2" --credentials keys/server.pem 2>"$1.log" &
    servers+=($!)
}

# Waits for the server of a directory, and prints its address.
listening_on() {
    for _ in {1..200}; do
        grep -os ' on [0-9.]*:[0-9]*$' "$1.log" | cut -c 5- | grep . && return
        sleep 0.05
    done
    die "the server of $1 did not start: $(cat "$1.log")"
}

write_pool_file() {
    {
        echo 'credentials = "keys/mount.pem"'
        echo "nodes = [$(printf '"%s", ' "$@")]"
    } >pool.toml
}
