# The optional peers of bench.sh. Each is mounted at $SCRATCH/NAME/mnt, and keeps its bytes in $SCRATCH/NAME/store.
# shellcheck shell=bash

readonly PEER_DRIVES=14
loop_devices=()
gluster_namespace=

# RAID6 in the kernel. The loop devices use direct I/O, or everything would be cached twice.
start_btrfs() {
  need_packages mkfs.btrfs:btrfs-progs losetup:mount
  local drive
  for drive in $(seq "$PEER_DRIVES"); do
    truncate -s 8G "$1/store/$drive"
    loop_devices+=("$(losetup --find --show --direct-io=on "$1/store/$drive")")
  done
  mkfs.btrfs --quiet -d raid6 -m raid1c3 "${loop_devices[@]}" &>/dev/null
  mount -o "$(printf 'device=%s,' "${loop_devices[@]}")" "${loop_devices[0]}" "$1/mnt"
}

# A dispersed 10+4 volume. Its daemons listen on every address, so they get a network with no way out.
start_glusterfs() {
  need_packages glusterd:glusterfs-server ip:iproute2
  local home=$1 address=192.0.2.1
  gluster_namespace=mendfs-bench-$$
  ip netns add "$gluster_namespace"
  local isolated=(nsenter "--net=/run/netns/$gluster_namespace")
  printf '%s\n' 'link add near type veth peer name far' "address add $address/32 dev near" 'link set '{lo,near,far}' up' |
    "${isolated[@]}" ip -batch -
  cat >"$home/glusterd.vol" <<END
volume management
  type mgmt/glusterd
  option transport-type socket
  option working-directory $home/state
  option run-directory $home/state/run
  option glusterd-sockfile $home/socket
end-volume
END
  mkdir -p "$home/state/run"
  "${isolated[@]}" glusterd --volfile "$home/glusterd.vol" --pid-file "$home/pid" --log-file "$home/log"
  local volume=("${isolated[@]}" gluster --mode=script "--glusterd-sock=$home/socket" "--log-file=$home/log" volume)
  # shellcheck disable=SC2046
  "${volume[@]}" create bench disperse "$PEER_DRIVES" redundancy 4 $(seq -f "$address:$home/store/%g" "$PEER_DRIVES") force >&2
  "${volume[@]}" start bench >&2
  within 30 "${isolated[@]}" glusterfs --volfile-server "$address" --volfile-id bench --log-file "$home/log" "$home/mnt"
  within 30 mkdir -p "$home/mnt/bench"
}

start_peers() {
  local peer
  for peer in ${PEERS:-}; do
    [[ $peer =~ ^(btrfs|glusterfs)$ ]] || die "PEERS may name btrfs and glusterfs, but not $peer"
    mkdir -p "$SCRATCH/$peer"/{mnt,store}
    "start_$peer" "$SCRATCH/$peer"
  done
}

stop_peers() {
  umount -q "$SCRATCH"/{btrfs,glusterfs}/mnt 2>/dev/null || true
  ((${#loop_devices[@]} == 0)) || losetup --detach "${loop_devices[@]}"
  if [[ -n $gluster_namespace ]]; then
    ip netns pids "$gluster_namespace" | xargs -r kill -KILL
    ip netns delete "$gluster_namespace"
  fi
}
