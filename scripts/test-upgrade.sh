#!/usr/bin/env bash
# Tests this build against the releases that wrote format 1 and format 2, which it builds under target/upgrade.
#
# Usage: test-upgrade.sh [CHECK...]      (default: all; `--list` names them)
#   MENDFS      the binary to test, instead of a fresh release build
set -euo pipefail
source "$(dirname "$0")/cluster-lib.sh"

FORMAT_1_COMMIT=03619e3
FORMAT_2_COMMIT=01cf565
CHECKS=(
  unmounted_directories_open_whole
  killed_directories_open_whole
  unmounted_servers_open_whole
  killed_servers_open_whole
  directories_away_during_the_upgrade_rejoin
  servers_away_during_the_upgrade_rejoin
  an_upgrade_killed_at_any_write_loses_nothing
  commands_that_only_read_change_nothing
  the_old_build_refuses_an_upgraded_pool
  the_old_build_refuses_a_pool_upgraded_with_a_node_away
  new_servers_serve_an_old_mount
  a_new_mount_refuses_an_old_server
  json_keeps_every_key
  json_keeps_every_key_of_format_2
  this_build_and_format_2_take_turns_on_directories
  this_build_and_format_2_take_turns_on_each_others_servers
  this_build_and_format_2_keep_each_other_out
)
# Every call that can change a node, on any architecture.
WRITING_CALLS=(
  write pwrite64 pwritev pwritev2 ftruncate fallocate fdatasync fsync
  rename renameat renameat2 linkat unlink unlinkat mkdir mkdirat
)
# Seconds. Far longer than anything should take, even on a busy machine.
PATIENCE=120
# Padding makes the bytes moved per byte vary a little with the stripes that a pool has.
COST_TOLERANCE=1.001

data=4
parity=2
mount_pid=

# build_release COMMIT: prints the path of its binary.
build_release() {
  local source=$repository/target/upgrade/$1
  echo "$source/target/debug/mendfs"
  [[ ! -x $source/target/debug/mendfs ]] || return 0
  need_rust
  mkdir -p "$source"
  git -C "$repository" archive "$1" | tar -xm -C "$source"
  cargo build --locked --bin mendfs --manifest-path "$source/Cargo.toml" --target-dir "$source/target"
}

# Mounts. A helper's first argument, BUILD, is "$old" for format 1, "$format_2" or "$new".

run() { timeout -s KILL "$PATIENCE" "$@"; }
is_running() { kill -0 "$mount_pid" 2>/dev/null; }
has_mounted_or_ended() { grep -q ' mounted ' log || ! is_running; }

# try_mount COMMAND...: runs a mount in the background, and says whether it came up.
try_mount() {
  : >log
  "$@" 2>>log &
  mount_pid=$!
  within "$PATIENCE" has_mounted_or_ended || die "the mount neither came up nor ended"
  is_running
}

# mount_with BUILD [ARGUMENT...]
mount_with() { try_mount "$1" mount pool.toml mnt "${@:2}" || die "$1 cannot mount"; }

unmount_with() {
  run "$1" unmount mnt
  wait "$mount_pid"
  mount_pid=
}

# Waits for a mount that has been killed or has failed, and clears what it has left.
reap_mount() {
  wait "$mount_pid" 2>/dev/null || true
  mount_pid=
  fusermount3 -uqz mnt 2>/dev/null || true
}

kill_mount() {
  kill -KILL "$mount_pid" 2>/dev/null || true
  reap_mount
}

is_healthy() { run "$1" status pool.toml >/dev/null; }

# Nodes. They are always the directories nodes/0, nodes/1 and so on, whether or not they are served.

node_numbers() { seq 0 $((data + parity - 1)); }

list_nodes() {
  {
    echo "data = $data"
    echo "parity = $parity"
    echo 'credentials = "keys/mount.pem"'
    echo "nodes = [$(printf '"%s", ' "$@")]"
  } >pool.toml
}

use_directories() {
  local node locations=()
  for node in $(node_numbers); do locations+=("nodes/$node"); done
  list_nodes "${locations[@]}"
}

# serve BUILD NODE [ADDRESS]
serve() {
  : >"server-$2.log"
  "$1" serve "nodes/$2" --listen "${3:-0}" --credentials keys/server.pem 2>>"server-$2.log" &
  servers[$2]=$!
  addresses[$2]=$(listening_on "server-$2")
}

stop_servers() {
  local node
  for node; do
    kill "${servers[node]}"
    wait "${servers[node]}" 2>/dev/null || true
    unset "servers[node]"
  done
}

# Replaces any servers by those of BUILD.
use_servers() {
  local node
  stop_servers "${!servers[@]}"
  for node in $(node_numbers); do serve "$1" "$node"; done
  list_nodes "${addresses[@]}"
}

# Somebody's file keeps a node from being made again in its place, as an unmounted drive would.
take_away() {
  local node
  for node; do
    mv "nodes/$node" "away-$node"
    mkdir "nodes/$node"
    touch "nodes/$node/occupied"
  done
}

bring_back() {
  local node
  for node; do
    rm "nodes/$node/occupied"
    mv -T "away-$node" "nodes/$node"
  done
}

delete_nodes() {
  local node
  for node; do rm -r "nodes/$node"; done
}

restore_nodes() {
  rm -r nodes
  cp -a "$1" nodes
}

fingerprint() {
  find nodes -printf '%p %y %m %s %T@\n' | sort
  find nodes -type f -exec cksum {} + | sort
}

# Contents

make_tree() {
  local number
  mkdir -p tree/first/empty tree/second
  head -c 3000001 /dev/urandom >tree/first/big
  for number in {1..40}; do head -c $((number * 97)) /dev/urandom >"tree/first/small-$number"; done
  ln tree/first/big tree/first/link
  ln -s ../first/big tree/second/symlink
  head -c 700001 /dev/urandom >tree/second/big
  echo end | dd of=tree/second/sparse bs=1M seek=2 status=none
  chmod 640 tree/second/big
}

describe() {
  (cd "$1" && find first second -printf '%p %y %m %T@ %l\n' -type f -printf '%p %n\n' | sort)
}

assert_tree_in() {
  local part
  for part in first second; do diff -r --no-dereference "tree/$part" "$1/$part"; done
  diff <(describe tree) <(describe "$1")
}

# Has the old build make a pool, over two mounts. The second ends by `unmount` or by `kill`, which
# leaves its changes in the journal and a file half written.
write_old_pool() {
  run "$old" init pool.toml >/dev/null
  mount_with "$old"
  cp -a tree/first mnt
  unmount_with "$old"
  mount_with "$old"
  cp -a tree/second mnt
  if [[ $1 == kill ]]; then
    sync mnt
    head -c 1000000 /dev/urandom >mnt/unsynced
    kill_mount
  else
    unmount_with "$old"
  fi
  rm -rf original
  cp -a nodes original
}

# heal_cost BUILD NODE...: deletes the nodes, heals them, and prints the bytes moved per byte.
heal_cost() {
  delete_nodes "${@:2}"
  run "$1" heal pool.toml --json |
    jq -e '(map(.helper_bytes + .exchange_bytes) | add) / (map(.rebuilt_bytes) | add)'
}

# What the old build moves for one node and for two, on a copy of its pool.
measure_old_costs() {
  mkdir measured
  cp -a original measured/nodes
  cp -a keys measured
  cd measured
  use_directories
  old_cost_of_one=$(heal_cost "$old" 0)
  old_cost_of_two=$(heal_cost "$old" 1 3)
  cd ..
  rm -r measured
}

# assert_cost LIMIT NODE...
assert_cost() {
  local cost
  cost=$(heal_cost "$new" "${@:2}")
  holds "$cost <= $1 * $COST_TOLERANCE" || die "healing nodes ${*:2} moved $cost bytes per byte, not $1"
}

# The new build mounts the pool, finds everything in it, and can add to it.
assert_opens_whole() {
  mount_with "$new"
  assert_tree_in mnt
  cp tree/second/big mnt/added
  within "$PATIENCE" is_healthy "$new" || die "the pool does not become healthy"
  unmount_with "$new"
  run "$new" check pool.toml >/dev/null
  run "$new" scrub pool.toml --json | jq -e '.bad_chunks == 0' >/dev/null || die "a scrub finds damage"
}

assert_whole_and_cheap_to_heal() {
  assert_opens_whole
  assert_cost "$old_cost_of_one" 0
  assert_cost "$old_cost_of_two" 1 3
  rm -rf extracted
  run "$new" extract pool.toml extracted >/dev/null
  assert_tree_in extracted
  cmp tree/second/big extracted/added
}

# assert_refused BUILD ARGUMENT...: it must fail, and leave every node as it is. It writes to `log`.
assert_refused() {
  local before status=0
  before=$(fingerprint)
  if [[ $2 == mount ]]; then
    ! try_mount "$@" || die "$* was not refused"
    wait "$mount_pid" || status=$?
    mount_pid=
  else
    run "$@" >/dev/null 2>log || status=$?
  fi
  ((status == 1)) || die "$* exited with $status, not 1"
  diff <(echo "$before") <(fingerprint) || die "$* changed the pool"
}

# The checks

directories_open_whole() {
  use_directories
  write_old_pool "$1"
  measure_old_costs
  assert_whole_and_cheap_to_heal
}

unmounted_directories_open_whole() {
  directories_open_whole unmount
  # This code has another field, and other repair schemes.
  rm -r nodes
  data=10
  parity=4
  directories_open_whole unmount
}

killed_directories_open_whole() { directories_open_whole kill; }

servers_open_whole() {
  use_servers "$old"
  write_old_pool "$1"
  measure_old_costs
  use_servers "$new"
  assert_whole_and_cheap_to_heal
}

unmounted_servers_open_whole() { servers_open_whole unmount; }
killed_servers_open_whole() { servers_open_whole kill; }

# With one node away the first mount can write, and with two it cannot.
directories_away_during_the_upgrade_rejoin() {
  local away moment
  use_directories
  write_old_pool unmount
  measure_old_costs
  for away in 2 "2 5"; do
    for moment in mounted unmounted; do
      restore_nodes original
      # shellcheck disable=SC2086
      rejoin_while "$moment" take_away bring_back $away
    done
  done
}

# rejoin_while mounted|unmounted LEAVE RETURN NODE...
rejoin_while() {
  local nodes=("${@:4}")
  "$2" "${nodes[@]}"
  mount_with "$new"
  assert_tree_in mnt
  if ((${#nodes[@]} < parity)); then cp tree/first/big mnt/missed; fi
  if [[ $1 == mounted ]]; then
    "$3" "${nodes[@]}"
    within "$PATIENCE" is_healthy "$new" || die "nodes ${nodes[*]} do not rejoin"
    unmount_with "$new"
  else
    unmount_with "$new"
    "$3" "${nodes[@]}"
  fi
  assert_whole_and_cheap_to_heal
  if ((${#nodes[@]} < parity)); then cmp tree/first/big extracted/missed; fi
}

restart_servers() {
  local node
  for node; do serve "$new" "$node" "${addresses[node]}"; done
}

servers_away_during_the_upgrade_rejoin() {
  use_servers "$old"
  write_old_pool unmount
  measure_old_costs
  use_servers "$new"
  rejoin_while mounted stop_servers restart_servers 2
  stop_servers "${!servers[@]}"
  restore_nodes original
  use_servers "$new"
  rejoin_while unmounted stop_servers restart_servers 2 5
}

# Mounts, writes and unmounts, and is killed as soon as any thread is about to make its COUNTth CALL.
# Succeeds if it was killed.
is_killed_at() {
  local status=0
  if try_mount strace -f -qq -o /dev/null -e "trace=?$1" -e "inject=?$1:signal=KILL:when=$2" \
    "$new" mount pool.toml mnt; then
    dd if=tree/second/big of=mnt/interrupted conv=fsync status=none || true
    run "$new" unmount mnt || true
  fi
  wait "$mount_pid" || status=$?
  reap_mount
  ((status == 0 || status == 128 + 9)) || die "the mount ended with $status: $(cat log)"
  ((status != 0))
}

# Wherever an upgrade stops, the old build must either refuse the pool or find all of it.
assert_old_build_is_not_misled() {
  local status=0
  rm -rf extracted
  run "$old" extract pool.toml extracted >/dev/null 2>&1 || status=$?
  ((status == 1)) || assert_tree_in extracted
}

an_upgrade_killed_at_any_write_loses_nothing() {
  local call count kills=0
  use_directories
  write_old_pool kill
  measure_old_costs
  for call in "${WRITING_CALLS[@]}"; do
    for ((count = 1; ; count++)); do
      restore_nodes original
      is_killed_at "$call" "$count" 2>>kills.log || break
      echo "killed at $call number $count" >>kills.log
      kills=$((kills + 1))
      assert_old_build_is_not_misled
      assert_whole_and_cheap_to_heal
    done
  done
  ((kills > 0)) || die "strace never killed the mount"
  say "survived $kills kills"
}

# assert_reading_changes_nothing EXIT_STATUS_OF_STATUS
assert_reading_changes_nothing() {
  local before status=0
  before=$(fingerprint)
  run "$new" status pool.toml >/dev/null || status=$?
  ((status == $1)) || die "status exited with $status, not $1"
  run "$new" check pool.toml >/dev/null
  run "$new" repairs pool.toml >/dev/null
  rm -rf extracted
  run "$new" extract pool.toml extracted >/dev/null
  assert_tree_in extracted
  diff <(echo "$before") <(fingerprint) || die "a command that only reads has changed the pool"
}

commands_that_only_read_change_nothing() {
  local ending
  for ending in unmount kill; do
    rm -rf nodes
    use_directories
    write_old_pool "$ending"
    assert_reading_changes_nothing 0
    use_servers "$new"
    assert_reading_changes_nothing 0
    stop_servers "${!servers[@]}"
    use_directories
    delete_nodes 4
    assert_reading_changes_nothing 3
  done
}

assert_old_build_refuses() {
  local flag command
  assert_refused "$old" mount pool.toml mnt
  for flag in --init --rollback; do assert_refused "$old" mount pool.toml mnt "$flag"; done
  for command in heal scrub init; do assert_refused "$old" "$command" pool.toml; done
}

the_old_build_refuses_an_upgraded_pool() {
  use_directories
  write_old_pool unmount
  mount_with "$new"
  unmount_with "$new"
  assert_old_build_refuses
  # It must not take a missing node for one to make again.
  delete_nodes 0
  assert_old_build_refuses
}

the_old_build_refuses_a_pool_upgraded_with_a_node_away() {
  use_directories
  write_old_pool unmount
  take_away 0
  mount_with "$new"
  unmount_with "$new"
  bring_back 0
  assert_old_build_refuses
}

new_servers_serve_an_old_mount() {
  use_servers "$old"
  write_old_pool unmount
  use_servers "$new"
  mount_with "$old"
  assert_tree_in mnt
  cp tree/first/big mnt/later
  unmount_with "$old"
  heal_cost "$old" 0 1 >/dev/null
  run "$old" scrub pool.toml --json | jq -e '.bad_chunks == 0' >/dev/null || die "a scrub finds damage"

  # What the new servers have written is still the old build's, rebuilt nodes included.
  stop_servers "${!servers[@]}"
  use_directories
  delete_nodes 2 3
  run "$old" extract pool.toml extracted >/dev/null
  assert_tree_in extracted
  cmp tree/first/big extracted/later
}

assert_new_mount_names_an_old_server() {
  assert_refused "$new" mount pool.toml mnt
  grep -Eqi 'server.*(version|older|upgrade)|(version|older|upgrade).*server' log ||
    die "the mount does not say that a server is too old"
}

a_new_mount_refuses_an_old_server() {
  use_servers "$old"
  write_old_pool unmount
  assert_new_mount_names_an_old_server
  # One is few enough to go on without, which would shut it out of the pool.
  use_servers "$new"
  stop_servers 3
  serve "$old" 3 "${addresses[3]}"
  assert_new_mount_names_an_old_server
}

# print_keys LABEL BUILD ARGUMENT...: the path to every value, whatever the exit status.
print_keys() {
  { run "${@:2}" --json || true; } |
    jq -er --arg name "$1" 'paths | map(if type == "number" then "[]" else . end) | "\($name): \(join("."))"'
}

is_healing() { { run "$1" status pool.toml --json || true; } | jq -e .heal >/dev/null; }

# Takes a copy of the old pool through the states in which BUILD has the most to say.
print_all_keys() {
  local shard
  restore_nodes original
  print_keys plan "$1" plan --data 10 --parity 4 --lost 1,2,5
  print_keys "plan by decoding" "$1" plan --scheme decode
  print_keys check "$1" check pool.toml
  delete_nodes 0 1
  print_keys "status at rest" "$1" status pool.toml
  print_keys heal "$1" heal pool.toml
  print_keys repairs "$1" repairs pool.toml

  shard=$(find nodes/2 -type f -size +500k | sort | sed -n 1p)
  dd if=/dev/urandom of="$shard" bs=4096 seek=50 count=1 conv=notrunc status=none
  print_keys scrub "$1" scrub pool.toml

  delete_nodes 3
  mount_with "$1" -o heal_rate=1kB
  within "$PATIENCE" is_healing "$1" || die "$1 shows no progress of a heal"
  print_keys "status while healing" "$1" status pool.toml
  unmount_with "$1"
}

json_keeps_every_key() {
  local missing
  use_directories
  write_old_pool unmount
  print_all_keys "$old" >old-keys
  print_all_keys "$new" >new-keys
  missing=$(comm -23 <(sort -u old-keys) <(sort -u new-keys))
  [[ -z $missing ]] || die "these keys are no longer printed:"$'\n'"$missing"
}

json_keeps_every_key_of_format_2() {
  old=$format_2
  json_keeps_every_key
}

# take_turn BUILD NAME: it must find all that was written so far. It adds a file, heals a node, and is killed.
take_turn() {
  local file
  delete_nodes 1
  mount_with "$1"
  assert_tree_in mnt
  cp tree/second/big "mnt/turn-$2"
  sync "mnt/turn-$2"
  for file in mnt/turn-*; do cmp tree/second/big "$file"; done
  within "$PATIENCE" is_healthy "$1" || die "$1 does not heal the pool"
  kill_mount
}

this_build_and_format_2_take_turns_on_directories() {
  old=$format_2
  use_directories
  write_old_pool kill
  take_turn "$new" 1
  take_turn "$old" 2
  take_turn "$new" 3
  assert_opens_whole
}

this_build_and_format_2_take_turns_on_each_others_servers() {
  old=$format_2
  use_servers "$old"
  write_old_pool kill
  take_turn "$new" 1
  # At the same addresses, or the node that is deleted next would pass for a drive that is not mounted.
  stop_servers "${!servers[@]}"
  # shellcheck disable=SC2046
  restart_servers $(node_numbers)
  take_turn "$old" 2
  assert_opens_whole
}

# The second names the nodes by other paths, so that it does not find the first's control socket.
this_build_and_format_2_keep_each_other_out() {
  local first second
  old=$format_2
  use_directories
  write_old_pool unmount
  mkdir -p other/nodes
  cp -a pool.toml keys other
  for first in "$old" "$new"; do
    if [[ $first == "$old" ]]; then second=$new; else second=$old; fi
    mount_with "$first"
    is_healthy "$second" || die "$second cannot ask the mount of $first"
    run unshare -m sh -c 'mount --bind nodes other/nodes && ! "$0" heal other/pool.toml' "$second" 2>refusal
    grep -q 'in use' refusal || die "$second was not kept out by $first: $(cat refusal)"
    unmount_with "$second"
  done
}

# Running them

end_check() {
  local status=$?
  cd "$lab"
  if ((status != 0)); then tail -n 10 log kills.log >&2 2>/dev/null || true; fi
  if [[ -n $mount_pid ]]; then kill_mount; fi
  clean_up
}

run_check() {
  prepare
  trap end_check EXIT
  make_tree
  "$1"
}

main() {
  local check failed=()
  if [[ ${1:-} == --list ]]; then
    printf '%s\n' "${CHECKS[@]}"
    return
  fi
  (($#)) || set -- "${CHECKS[@]}"
  for check; do
    [[ " ${CHECKS[*]} " == *" $check "* ]] || die "there is no check $check; --list names them"
  done
  need_packages git:git jq:jq strace:strace
  find_mendfs
  new=$mendfs
  export MENDFS=$new
  old=$(build_release "$FORMAT_1_COMMIT")
  format_2=$(build_release "$FORMAT_2_COMMIT")

  for check; do
    # Within a condition, `set -e` would not stop the check at its first failure.
    run_check "$check" &
    if wait $!; then
      echo "ok      $check"
    else
      echo "FAILED  $check"
      failed+=("$check")
    fi
  done
  ((${#failed[@]} == 0)) || die "${#failed[@]} of $# checks failed"
}

main "$@"
