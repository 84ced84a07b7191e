#!/usr/bin/env bash
# Runs tests, or any command, as root on one of Debian's kernels under qemu.
#
#   scripts/test-kernel.sh KERNEL --test posix mapped    the arguments go to scripts/test.sh
#   scripts/test-kernel.sh KERNEL --run COMMAND...
#   scripts/test-kernel.sh KERNEL                        the tests that depend on the kernel's version
#
# KERNEL is 5.10, 6.1, 6.12 or all. It needs Debian on x86-64. The kernels are unpacked under
# target/kernels, and the host's own is left alone. The guest sees the host's files read-only, has an
# empty ext4 as $TMPDIR, and has no network. It is stopped after $GUEST_SECONDS.
set -euo pipefail
source "$(dirname "$0")/common.sh"

declare -A releases=([5.10]=bullseye [6.1]=bookworm [6.12]=trixie)
kernels=$repository/target/kernels
# The guest loads these from its initrd, to reach the host's files. It finds all others there.
boot_modules=(virtio_pci 9pnet_virtio 9p)

# The address of Debian's main archive, as this host's apt has it.
find_mirror() {
  # shellcheck disable=SC2016
  apt-get indextargets --format '$(REPO_URI)' 'Origin: Debian' 'Label: Debian' | sed -n 1p
}

# download RELEASE DIRECTORY: gets the package of that release's kernel, with lists of apt's own.
download() {
  local mirror package
  mirror=$(find_mirror)
  if [[ -z $mirror ]]; then
    as_root apt-get update -qq >&2 || true
    mirror=$(find_mirror)
  fi
  [[ -n $mirror ]] || die "apt knows no mirror of Debian; add one to its sources"
  mkdir -p "$2"/{lists/partial,cache}
  echo "deb [arch=amd64 signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $1 main" >"$2/sources.list"
  local apt=(-o "Dir::Etc::SourceList=$2/sources.list" -o Dir::Etc::SourceParts=- -o "Dir::Cache=$2/cache"
    -o "Dir::State::Lists=$2/lists" -o Dir::State::Status=/dev/null -o "APT::Sandbox::User=$(id -un)")
  apt-get "${apt[@]}" update -qq >&2
  package=$(apt-cache "${apt[@]}" depends linux-image-amd64 | awk '/Depends: linux-image/ { print $2 }')
  [[ -n $package ]] || die "$mirror has no kernel for $1; use a mirror that has that release"
  (cd "$2" && apt-get "${apt[@]}" download -qq "$package" >&2)
}

# Leaves the kernel at $kernels/VERSION/vmlinuz, and its modules in lib/modules beside that.
unpack() {
  local dir=$kernels/$1
  [[ -e $dir/vmlinuz ]] && return
  say "fetching Linux $1"
  rm -rf "$dir"
  download "${releases[$1]}" "$dir/apt"
  dpkg --extract "$dir"/apt/*.deb "$dir"
  rm -r "$dir/apt"
  [[ -d $dir/lib ]] || ln -s usr/lib "$dir/lib"
  depmod -b "$dir" "$(ls "$dir/lib/modules")"
  mv "$dir"/boot/vmlinuz-* "$dir/vmlinuz"
}

# write_initrd VERSION COMMAND...: makes $work/initrd, which runs the command here and powers off.
write_initrd() {
  local dir=$kernels/$1 tree=$work/tree module order=100
  shift
  mkdir -p "$tree"/{bin,host,modules}
  cp "$kernels/busybox" "$tree/bin"
  while read -r module; do
    order=$((order + 1))
    xz -dcf "$module" >"$tree/modules/$order.ko"
  done < <(modprobe -d "$dir" -S "$(ls "$dir/lib/modules")" --show-depends -a "${boot_modules[@]}" |
    awk '$1 == "insmod" && !seen[$2]++ { print $2 }')

  cat >"$tree/init" <<'END'
#!/bin/busybox sh
/bin/busybox --install /bin
for module in /modules/*; do insmod "$module"; done
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t tmpfs tmpfs /host/run
cp /guest /bin/busybox /host/run
exec switch_root /host /bin/bash /run/guest
END
  chmod +x "$tree/init"
  {
    export -p
    printf 'dir=%q; here=%q; command=(%s)\n' "$dir" "$PWD" "${*@Q}"
    cat <<'END'
mount -t proc proc /proc; mount -t sysfs sysfs /sys; mount -t devtmpfs dev /dev
mkdir /dev/pts /dev/shm; mount -t devpts pts /dev/pts; mount -t tmpfs tmpfs /dev/shm
ln -s /proc/self/fd /dev/fd; ln -s fd/0 /dev/stdin; ln -s fd/1 /dev/stdout; ln -s fd/2 /dev/stderr
printf '#!/bin/sh\nexec %s -d "%s" "$@"\n' "$(command -v modprobe)" "$dir" >/run/modprobe
chmod +x /run/modprobe; echo /run/modprobe >/proc/sys/kernel/modprobe
/run/modprobe -a fuse loop virtio_blk; chmod 666 /dev/fuse
/run/busybox ip link set lo up
export TMPDIR=/run/scratch RUST_TEST_THREADS=1
mkdir $TMPDIR; mount -t ext4 /dev/vda $TMPDIR; chmod 1777 $TMPDIR
stty -F /dev/ttyS1 -opost
(cd "$here" && "${command[@]}") </dev/null >/dev/ttyS1 2>&1
status=$?
# This returns once all the output has left.
stty -F /dev/ttyS1 -opost
echo "exit status $status"
/run/busybox poweroff -nf
END
  } >"$tree/guest"
  (cd "$tree" && find . | cpio -o -H newc --quiet) >"$work/initrd"
}

# run_on VERSION COMMAND...: exits as the command did.
run_on() {
  local status
  work=$(mktemp -d "$kernels/guest-XXXXXX")
  trap 'rm -rf "$work"' EXIT
  write_initrd "$@"
  mkfs.ext4 -q -E lazy_journal_init "$work/scratch" 8G >/dev/null
  timeout --foreground "${GUEST_SECONDS:-3600}" qemu-system-x86_64 -accel tcg -cpu max -m 2G \
    -nodefaults -display none -no-reboot -serial "file:$work/console" -serial stdio \
    -kernel "$kernels/$1/vmlinuz" -initrd "$work/initrd" -append 'console=ttyS0 quiet panic=-1 mitigations=off' \
    -drive "file=$work/scratch,format=raw,if=virtio,cache=unsafe" \
    -virtfs local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap </dev/null || true
  status=$(sed -n 's/^exit status \([0-9]*\).*/\1/p' "$work/console")
  [[ -n $status ]] && exit "$status"
  tail -n 40 "$work/console" >&2
  die "Linux $1 crashed, or did not finish within GUEST_SECONDS; its console is above"
}

install_tools() {
  PATH=$PATH:/usr/sbin:/sbin
  need_packages qemu-system-x86_64:qemu-system-x86 cpio:cpio depmod:kmod xz:xz-utils mkfs.ext4:e2fsprogs
  [[ -e $kernels/busybox ]] && return
  # Installing it would remove the host's own busybox.
  mkdir -p "$kernels/static"
  (cd "$kernels/static" && apt-get download -qq -o "APT::Sandbox::User=$(id -un)" busybox-static && dpkg --extract ./*.deb .)
  find "$kernels/static" -type f -path '*/bin/busybox' -exec mv {} "$kernels" \;
  rm -r "$kernels/static"
}

case ${1:-} in
  all) versions=(5.10 6.1 6.12) ;;
  5.10 | 6.1 | 6.12) versions=("$1") ;;
  *) die "name a kernel first: 5.10, 6.1, 6.12 or all" ;;
esac
shift
[[ $* != --run ]] || die "--run needs a command"
(($#)) || set -- --test posix --test snapshots kernel_cache
install_tools

if ((${#versions[@]} > 1)); then
  failed=()
  for version in "${versions[@]}"; do "$0" "$version" "$@" || failed+=("$version"); done
  ((${#failed[@]} == 0)) || die "failed on Linux ${failed[*]}"
  exit
fi

version=${versions[0]}
unpack "$version"
if [[ $1 == --run ]]; then
  say "on Linux $version"
  run_on "$version" "${@:2}"
fi
# Cargo builds on the host, and starts each program of tests through this script.
export CARGO_TARGET_X86_64_UNKNOWN_LINUX_GNU_RUNNER="scripts/test-kernel.sh $version --run"
exec "$repository/scripts/test.sh" "$@"
