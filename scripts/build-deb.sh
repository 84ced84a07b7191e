#!/bin/sh
# Builds a Debian package, and prints its path.
#
#     scripts/build-deb.sh [DIR]          # into DIR, by default target/debian
#     MENDFS=path scripts/build-deb.sh    # around a binary that is already built
set -eu
umask 022

repo=$(cd "$(dirname "$0")/.." && pwd)
out=${1:-$repo/target/debian}
if ! command -v dpkg-deb > /dev/null || ! command -v dpkg-shlibdeps > /dev/null; then
    echo "build-deb.sh: Debian's packaging tools are missing; install dpkg-dev" >&2
    exit 1
fi
if [ -z "${MENDFS:-}" ]; then
    cargo build --release --locked --manifest-path "$repo/Cargo.toml" --target-dir "$repo/target"
    MENDFS=$repo/target/release/mendfs
fi

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
usr=$root/usr
mendfs=$usr/bin/mendfs
install -D -s "$MENDFS" "$mendfs"
mkdir -p "$out" "$root/DEBIAN" "$root/etc/mendfs" "$usr/sbin"
for helper in mount.mendfs mount.fuse.mendfs umount.fuse.mendfs; do
    ln -s ../bin/mendfs "$usr/sbin/$helper"
done

put() { install -D -m 644 "$1" "$usr/$2"; }
for unit in mendfs@.service mendfs-serve@.service; do
    put "$repo/packaging/$unit" "lib/systemd/system/$unit"
done
put "$repo/packaging/mount.mendfs.8" share/man/man8/mount.mendfs.8
put "$repo/config.example.toml" share/doc/mendfs/config.example.toml
for example in "$repo"/packaging/examples/*; do
    put "$example" "share/doc/mendfs/examples/${example##*/}"
done
put "$repo/docs/operations.md" share/doc/mendfs/operations.md
{
    printf 'mendfs may be used under the MIT licence below, or under the Apache licence 2.0,\n'
    printf 'which is in /usr/share/common-licenses/Apache-2.0.\n\n'
    cat "$repo/LICENSE-MIT"
} > "$usr/share/doc/mendfs/copyright"
"$mendfs" manual "$usr/share/man/man1"
gzip -9n "$usr"/share/man/man?/*
for entry in bash:bash-completion/completions/mendfs zsh:zsh/vendor-completions/_mendfs \
    fish:fish/vendor_completions.d/mendfs.fish; do
    "$mendfs" completions "${entry%%:*}" > "$work/script"
    put "$work/script" "share/${entry#*:}"
done

# dpkg-shlibdeps works only in what looks like a source package.
mkdir "$work/debian"
touch "$work/debian/control"
libraries=$(cd "$work" && dpkg-shlibdeps -O "$mendfs" 2> log) || { cat "$work/log" >&2; exit 1; }
version=$("$mendfs" --version | cut -d ' ' -f 2)
architecture=$(dpkg --print-architecture)
sed -e "s/@VERSION@/$version/" -e "s/@ARCHITECTURE@/$architecture/" \
    -e "s/@LIBRARIES@/${libraries#*=}/" -e "s/@SIZE@/$(du -sk "$usr" | cut -f 1)/" \
    "$repo/packaging/control" > "$root/DEBIAN/control"
for script in postinst postrm; do
    install "$repo/packaging/reload-systemd.sh" "$root/DEBIAN/$script"
done

package=$out/mendfs_${version}_$architecture.deb
dpkg-deb --root-owner-group --build "$root" "$package" > /dev/null
echo "$package"
