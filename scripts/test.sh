#!/usr/bin/env bash
# Installs what the tests need, and runs them all. Arguments go to `cargo test`.
set -euo pipefail
source "$(dirname "$0")/common.sh"
cd "$repository"

need_rust
install_tools() {
  need_packages fusermount3:fuse3 setfacl:acl setfattr:attr sqlite3:sqlite3 git:git setpriv:util-linux \
    dpkg-shlibdeps:dpkg-dev strip:binutils script:bsdutils strace:strace pgrep:procps \
    mkfs.ext4:e2fsprogs mkfs.btrfs:btrfs-progs ntfs-3g:ntfs-3g bindfs:bindfs faketime:faketime losetup:mount \
    curl:curl
  need_crates pjdfstest@0.2.2 fsx@0.3.2
}

# The tests mount small drives and act as other users, which takes root. Building does not.
runner=()
if ((EUID != 0)); then
  as_root true
  runner=(--config "target.'cfg(unix)'.runner = ['sudo', 'env', 'PATH=$PATH']")
fi
# Most tests spend most of their time waiting for a mount or a slow drive.
export RUST_TEST_THREADS=${RUST_TEST_THREADS:-$(($(nproc) * 2))}
run() { cargo test --locked --no-fail-fast "${runner[@]}" "$@"; }

if (($#)); then
  install_tools
  run "$@"
  exit
fi

install_tools &
installing=$!
run --no-run
wait "$installing"

# Cargo runs one program of tests at a time. These mostly wait, so they go beside the others.
waiting=(--test drives --test cluster --test mounting --test resizing --test soak --test space --test unprivileged)
others=(--lib --bins)
for path in tests/*.rs tests/*/main.rs; do
  name=${path#tests/} name=${name%/main.rs} name=${name%.rs}
  [[ " ${waiting[*]} " == *" $name "* ]] || others+=(--test "$name")
done
output=$(mktemp)
trap 'rm -f "$output"' EXIT
run "${waiting[@]}" &>"$output" &
beside=$!
status=0
run "${others[@]}" || status=$?
wait "$beside" || status=$?
cat "$output"
run --doc || status=$?
exit "$status"
