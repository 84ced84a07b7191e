#!/usr/bin/env bash
# Tests the configurations in packaging/examples: Samba with smbclient, and NFS-Ganesha with libnfs.
#
#     scripts/test-sharing.sh [smb] [nfs]       by default both; needs root
#
# It works in a scratch directory under TMPDIR, and in a network namespace that has only loopback.
# MENDFS names a binary to use instead of building one.
set -euo pipefail
export LC_ALL=C
source "$(dirname "$0")/common.sh"
PATH=$PATH:/usr/sbin:/sbin

examples=$repository/packaging/examples
smb_port=14450
nfs_port=20490
clients=(1 2 3)
# Accounts that every Debian system has. The first stands for a member of the group `pool`.
member=daemon
outsider=bin
password=only-for-this-test
server=
writers=()

step() { printf '[%3d s] %s\n' "$SECONDS" "$*"; }
# Whatever touches the mount or a server runs under this.
limited() { timeout -k 5 60 "$@"; }
pool() { limited "$mendfs" "$@"; }

# refused MESSAGE COMMAND...: the command must fail, and for that reason.
refused() {
  local output
  if output=$("${@:2}" 2>&1); then die "this was allowed: ${*:2}"; fi
  [[ $output == *"$1"* ]] || die "${*:2}: expected $1, got: $output"
}

# Debian starts a server when it is installed, and at every boot. This prevents both.
install_packages() (
  policy=/usr/sbin/policy-rc.d
  enabled() { find /etc/systemd/system -path '*.wants/*' -printf '%f\n' 2>/dev/null | sort -u; }
  wanted=(smbd:samba smbclient:smbclient ganesha.nfsd:nfs-ganesha nfs-cp:libnfs-utils ip:iproute2 python3:python3)
  # Modules are not commands, so they are asked for under a name that no command has.
  compgen -G '/usr/lib*/*/samba/vfs/shadow_copy2.so' >/dev/null || wanted+=(shadow_copy2.so:samba-vfs-modules)
  compgen -G '/usr/lib*/*/ganesha/libfsalvfs.so' >/dev/null || wanted+=(libfsalvfs.so:nfs-ganesha-vfs)
  missing=()
  for pair in "${wanted[@]}"; do have "${pair%%:*}" || missing+=("$pair"); done
  ((${#missing[@]})) || exit 0

  if [[ ! -e $policy ]]; then
    trap 'rm -f "$policy"' EXIT
    printf '#!/bin/sh\nexit 101\n' >"$policy"
    chmod +x "$policy"
  elif "$policy" smbd start || (($? != 101)); then
    die "$policy would let the servers start; install these yourself: ${missing[*]#*:}"
  fi
  before=$(enabled) || true
  need_packages "${missing[@]}"
  for unit in $(comm -13 <(echo "$before") <(enabled)); do
    find /etc/systemd/system -type l -path "*.wants/$unit" -delete
  done
  if [[ -d /run/systemd/system ]]; then systemctl daemon-reload; fi
)

# substitute FILE OLD NEW...: prints an example with each OLD, which it must contain, replaced.
substitute() {
  local name=$1 text
  text=$(<"$examples/$name")
  shift
  while (($#)); do
    [[ $text == *"$1"* ]] || die "$name no longer contains $1"
    text=${text//"$1"/"$2"}
    shift 2
  done
  printf '%s\n' "$text"
}

is_listening() { [[ -n $(ss -Hltn "sport = $1") ]]; }
has_ended() { ! kill -0 -- "$1" 2>/dev/null; }

# start_server PORT COMMAND...: in a process group of its own, so that its children end with it.
start_server() {
  setsid "${@:2}" </dev/null >>server.log 2>&1 &
  server=$!
  within 30 is_listening "$1" || die "the server did not start: ${*:2}"
  if ss -Hltun | grep -E -v "127\.0\.0\.1\]?:$1 "; then die "the server listens on more than 127.0.0.1:$1"; fi
}

stop_server() {
  [[ -n $server ]] || return 0
  kill -- "-$server" 2>/dev/null || true
  within 20 has_ended "-$server" || kill -KILL -- "-$server" 2>/dev/null || true
  server=
}

clean_up() {
  local status=$? writer
  set +e
  touch "$scratch/stop"
  stop_server
  for writer in "${writers[@]}"; do within 70 has_ended "$writer"; done
  if ((status != 0)); then tail -n 20 "$scratch/server.log" >&2; fi
  # A forced unmount also frees whatever hangs in the mount.
  pool unmount --force "$scratch/mnt" 2>/dev/null
  (exit "$status")
  leave_scratch
}

# Healing is slowed, so that the clients have time to write during it.
mount_with() { pool mount pool mnt --init --daemon --log log -o "allow_other,heal_rate=4MiB${1:+,$1}" 2>>log; }

new_pool() {
  rm -rf pool log sent stop
  mkdir sent
  mount_with
  limited install -d -m 2770 -g "$member" mnt/shared
}

# Each protocol has PROTOCOL_put LOCAL REMOTE and PROTOCOL_get REMOTE LOCAL. REMOTE is within `shared`.

# expect PROTOCOL REMOTE LOCAL
expect() {
  rm -f fetched
  "$1_get" "$2" fetched || die "$1: cannot fetch $2"
  cmp fetched "$3" || die "$1: $2 differs from $3"
}

is_healthy() { pool status pool >/dev/null; }
all_wrote() { local client; for client in "${clients[@]}"; do [[ -e sent/$client-$1 ]] || return; done; }

# Prints the number of the repair that is running, or fails.
running_repair() {
  awk '/repair started/ { n++; on = 1 } /repair finished/ { on = 0 } END { print n; exit !on }' log
}

# Writes files of odd sizes until `stop` exists. Notes those that began and ended within one repair.
keep_writing() {
  local protocol=$1 client=$2 number=0 file repair
  until [[ -e stop ]]; do
    file=$client-$((++number))
    head -c $((number % 8 == 1 ? 1500001 : 100003 + number)) /dev/urandom >"sent/$file"
    repair=$(running_repair) || repair=none
    "${protocol}_put" "sent/$file" "$file" || die "$protocol: client $client could not write $file"
    if [[ $(running_repair || echo over) == "$repair" ]]; then echo "$file" >>"$protocol-overlap-$client"; fi
    sleep 0.2
  done
}

compare_all() {
  local file
  for file in sent/*; do expect "$1" "${file#sent/}" "$file"; done
  step "$1: $(find sent -type f | wc -l) files, $(cat sent/* | wc -c) bytes, all right"
}

write_while_healing() {
  local protocol=$1 client writer
  step "$protocol: ${#clients[@]} clients write while nodes 3, 7 and 12 are deleted and healed"
  head -c 8M /dev/urandom >sent/first
  "${protocol}_put" sent/first first
  limited sync mnt
  for client in "${clients[@]}"; do
    keep_writing "$protocol" "$client" &
    writers+=($!)
  done
  within 60 all_wrote 2 || die "$protocol: the clients are not writing"
  # Renamed first, because `rm -r` fails on a directory that keeps getting new files.
  mkdir deleted
  mv pool/node-{03,07,12} deleted
  within 10 rm -rf deleted
  within 60 grep -q "repair finished" log || die "$protocol: no repair has finished"
  within 60 is_healthy || die "$protocol: the pool has not healed"
  touch stop
  for writer in "${writers[@]}"; do wait "$writer" || die "$protocol: a client failed"; done
  writers=()
  for client in "${clients[@]}"; do
    [[ -s $protocol-overlap-$client ]] || die "$protocol: client $client wrote nothing during a repair"
  done
  step "$protocol: $(cat "$protocol"-overlap-* | wc -l) files were written wholly within a repair"
  compare_all "$protocol"
}

# Empties every cache, and makes reading depend on the rebuilt nodes. The server must be stopped.
remount_without_others() {
  step "Remounting without four other nodes"
  pool unmount mnt
  rm -r pool/node-{00,01,02,04}
  mount_with "$@"
}

snapshot_names() { pool snapshot list mnt --json | sed -n 's/^ *"name": "\(.*\)",$/\1/p'; }
has_scheduled() { pool snapshot list mnt --json | grep '"origin": "schedule"' >/dev/null; }

smb_as() { limited smbclient //127.0.0.1/pool -p "$smb_port" -s smb.conf "${@:2}" -c "$1"; }
smb() { smb_as "$1" -U "$member%$password"; }
quietly() { local output; output=$("$@" 2>&1) || { say "$output"; return 1; }; }
smb_put() { quietly smb "put $1 $2"; }
smb_get() { quietly smb "get $1 $2"; }
# The name by which SMB asks for the snapshot of a given time.
token_of() { sed -E 's/^(.{4})-(..)-(..)T(..)-(..)-(..)Z$/@GMT-\1.\2.\3-\4.\5.\6/' <<<"$1"; }
# A time zone other than UTC, so that a mix-up of the two would show.
start_samba() { start_server "$smb_port" env TZ=TEST-5 smbd -F --no-process-group --debug-stdout -s "$scratch/smb.conf"; }

configure_samba() {
  local setting user
  mkdir samba
  {
    substitute smb.conf /mnt/pool "$scratch/mnt" @pool "@$member"
    echo "[global]"
    echo "smb ports = $smb_port"
    echo "interfaces = 127.0.0.1"
    echo "bind interfaces only = yes"
    echo "log file = $scratch/samba/log"
    for setting in {lock,state,cache,pid}" directory" {private,ncalrpc,binddns}" dir"; do
      echo "$setting = $scratch/samba/${setting% *}"
      mkdir "samba/${setting% *}"
    done
  } >smb.conf
  for user in "$member" "$outsider"; do
    printf '%s\n' "$password" "$password" | quietly limited smbpasswd -c smb.conf -s -a "$user"
  done
}

test_smb() {
  local scheduled unnamed listed
  new_pool
  configure_samba
  start_samba
  step "smb: guests, wrong passwords and users outside the group are refused"
  refused NT_STATUS_ACCESS_DENIED smb_as ls -U %
  refused NT_STATUS_LOGON_FAILURE smb_as ls -U "$member%wrong"
  refused "tree connect failed: NT_STATUS_ACCESS_DENIED" smb_as ls -U "$outsider%$password"

  write_while_healing smb
  smb_put version-1 report
  stop_server
  remount_without_others "snapshots=2 daily"
  start_samba
  compare_all smb

  step "smb: Previous Versions"
  within 60 has_scheduled || die "no scheduled snapshot was taken"
  scheduled=$(snapshot_names | tail -n 1)
  within 60 is_healthy || die "the pool has not healed"
  smb_put version-2 report
  # Names count whole seconds.
  sleep 1
  quietly pool snapshot create mnt
  unnamed=$(snapshot_names | tail -n 1)
  smb_put version-3 report
  quietly pool snapshot create mnt monday

  listed=$(smb "allinfo report" | grep '^@GMT-' || true)
  [[ $listed == "$(token_of "$unnamed")"$'\n'"$(token_of "$scheduled")" ]] ||
    die "expected the versions $unnamed and $scheduled, got: $listed"
  expect smb "$(token_of "$scheduled")/report" version-1
  expect smb "$(token_of "$unnamed")/report" version-2
  expect smb report version-3
  refused NT_STATUS_MEDIA_WRITE_PROTECTED smb_put version-3 "$(token_of "$unnamed")/report"
  quietly smb "del report"
  refused NT_STATUS_OBJECT_NAME_NOT_FOUND smb_get report fetched
  expect smb "$(token_of "$unnamed")/report" version-2
  stop_server
  pool unmount mnt
}

# nfs_url PATH [USER]
nfs_url() {
  local user=${2:-$member}
  echo "nfs://127.0.0.1/pool/$1?version=4&nfsport=$nfs_port&uid=$(id -u "$user")&gid=$(id -g "$user")"
}
nfs_get() { quietly limited nfs-cp "$(nfs_url "${from:-}shared/$1")" "$2"; }
nfs_list() { limited nfs-ls "$(nfs_url "$@")"; }

# libnfs 4.0 cannot send an NFSv4 request of over 4 KiB, so nfs-cp fails. This calls it with less.
nfs_put() {
  limited python3 - "$1" "$(nfs_url "shared/$2")" <<'END'
import os, sys
from ctypes import *
from ctypes.util import find_library

name = find_library("nfs")
if name not in ("libnfs.so.13", "libnfs.so.14"):
    sys.exit(f"this needs the interface of libnfs 4 or 5, not {name}")
lib = CDLL(name)
lib.nfs_init_context.restype = c_void_p
lib.nfs_parse_url_full.restype = POINTER(c_char_p * 3)
lib.nfs_get_error.restype = c_char_p
nfs, file = c_void_p(lib.nfs_init_context()), c_void_p()

def call(function, *arguments, expected=0):
    if function(nfs, *arguments) != expected:
        sys.exit(f"{function.__name__}: {lib.nfs_get_error(nfs)}")

server, directory, path = lib.nfs_parse_url_full(nfs, sys.argv[2].encode()).contents
call(lib.nfs_mount, server, directory)
call(lib.nfs_create, path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o660, byref(file))
with open(sys.argv[1], "rb") as source:
    while piece := source.read(3500):
        call(lib.nfs_write, file, c_uint64(len(piece)), piece, expected=len(piece))
call(lib.nfs_fsync, file)
call(lib.nfs_close, file)
END
}

# Takes further substitutions. Graceless skips the 90 s that a new server waits for its old clients.
start_ganesha() {
  mkdir -p ganesha
  substitute ganesha.conf /mnt/pool "$scratch/mnt" /var/lib/nfs/ganesha "$scratch/ganesha" \
    0.0.0.0 127.0.0.1 2049 "$nfs_port" "NFSv4 {" "NFSv4 { Graceless = true;" "$@" >ganesha.conf
  start_server "$nfs_port" env DBUS_SYSTEM_BUS_ADDRESS="unix:path=$scratch/no-bus" \
    ganesha.nfsd -F -f "$scratch/ganesha.conf" -L STDERR -p "$scratch/ganesha/pid"
}

test_nfs() {
  new_pool
  step "nfs: a machine that is not listed is refused, and so is a client's root"
  start_ganesha
  refused NFS4ERR_NOENT nfs_list shared
  stop_server
  start_ganesha 203.0.113.10 127.0.0.1
  nfs_put version-1 report
  refused NFS4ERR_ACCESS limited nfs-cat "$(nfs_url shared/report root)"

  write_while_healing nfs

  step "nfs: an old version, from .snapshots"
  # The server must find the directory even after a listing of the root that lacks it.
  quietly nfs_list ""
  quietly pool snapshot create mnt monday
  quietly nfs_list .snapshots
  expect nfs report version-1
  # Changing the file behind its back also shows that the server notices.
  limited cp version-2 mnt/shared/report
  quietly pool snapshot create mnt tuesday
  [[ $(nfs_list .snapshots) == *tuesday* ]] || die "nfs: a new snapshot is not listed"
  expect nfs report version-2
  from=.snapshots/monday/ expect nfs report version-1
  refused NFS4ERR_ROFS limited nfs-cp version-3 "$(nfs_url .snapshots/monday/shared/new)"

  stop_server
  remount_without_others
  start_ganesha 203.0.113.10 127.0.0.1
  compare_all nfs
  from=.snapshots/monday/ expect nfs report version-1
  stop_server
  pool unmount mnt
}

(($#)) || set -- smb nfs
for protocol; do [[ $protocol =~ ^(smb|nfs)$ ]] || die "give smb, nfs or both, not $protocol"; done
((EUID == 0)) || die "run this as root"

if [[ -z ${MENDFS_SHARING_ISOLATED:-} ]]; then
  install_packages
  find_mendfs
  MENDFS=$mendfs MENDFS_SHARING_ISOLATED=1 exec unshare --net "$BASH" "$0" "$@"
fi

ip link set lo up
# Ganesha 4.3 obeys Bind_Addr only on a host that has an IPv6 address besides ::1. Nothing listens on it.
ip address add fd00::1/128 dev lo
find_mendfs
enter_scratch
trap clean_up EXIT
# The servers act as the client's user, who must be able to reach the mount.
chmod 711 .
touch server.log
for version in 1 2 3; do head -c $((version * 100000)) /dev/urandom >"version-$version"; done
for protocol; do "test_$protocol"; done
step "The sharing tests passed"
