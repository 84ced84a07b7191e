# A pool of servers, each in a network namespace of its own, on links whose rate can be limited.
# shellcheck shell=bash

source "$(dirname "${BASH_SOURCE[0]}")/cluster-lib.sh"

# Nothing here touches the machine's own network: even the switch has its own namespace.
space=mendfs-$$
hosts=(mount)
on() { nsenter "--net=/run/netns/$space-$1" "${@:2}"; }
ip_of() { [[ $1 == mount ]] && echo 10.77.0.100 || echo "10.77.0.$(($1 + 1))"; }

# Starts so many servers, numbered from 0, and sets `addresses`.
start_hosts() {
    ((EUID == 0)) || die "network namespaces need root; run this with sudo"
    need_packages ip:iproute2 tc:iproute2 nsenter:util-linux jq:jq
    prepare
    trap 'clean_up; remove_network' EXIT
    mapfile -t -O 1 hosts < <(seq 0 $(($1 - 1)))
    build_network
    addresses=()
    for host in "${hosts[@]:1}"; do
        start_server "node-$host" "$(ip_of "$host"):7410" nsenter "--net=/run/netns/$space-$host"
        addresses+=("$(listening_on "node-$host")")
    done
}

remove_network() {
    for host in switch "${hosts[@]}"; do ip netns delete "$space-$host" 2>/dev/null || true; done
}

build_network() {
    ip netns add "$space-switch"
    ip -n "$space-switch" link add bridge0 up type bridge
    for host in "${hosts[@]}"; do
        ip netns add "$space-$host"
        ip -n "$space-switch" link add "to-$host" type veth peer name eth0 netns "$space-$host"
        # Unless segments are sent one by one, the counters see one header per 64 KiB, where a
        # real Ethernet carries one per 1500 bytes.
        ip -n "$space-switch" link set "to-$host" gso_max_segs 1 master bridge0 up
        ip -n "$space-$host" link set eth0 gso_max_segs 1 up
        ip -n "$space-$host" address add "$(ip_of "$host")/24" dev eth0
    done
}

# Limits every link to a rate, each way.
limit_links() {
    local shape=(root tbf rate "$1" burst 64kb latency 100ms)
    for host in "${hosts[@]}"; do
        tc -n "$space-$host" qdisc add dev eth0 "${shape[@]}"
        tc -n "$space-switch" qdisc add dev "to-$host" "${shape[@]}"
    done
}

free_links() {
    for host in "${hosts[@]}"; do
        tc -n "$space-$host" qdisc delete dev eth0 root
        tc -n "$space-switch" qdisc delete dev "to-$host" root
    done
}

# The bytes that some hosts' interfaces have received (rx) or sent (tx).
counted() {
    local total=0 host
    for host in "${@:2}"; do
        total=$((total + $(ip -n "$space-$host" -json -stats link show eth0 | jq ".[0].stats64.$1.bytes")))
    done
    echo "$total"
}

mount_pool() { RUST_LOG=warn on mount "$mendfs" mount pool.toml mnt --daemon --log "$lab/mount.log"; }
unmount_pool() { on mount "$mendfs" unmount mnt >/dev/null; }
