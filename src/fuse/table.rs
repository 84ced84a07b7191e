//! The kernel's table of mounts, and the views of pools in it.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fmt;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxFlags};

use super::MountOptions;

pub(super) const FILESYSTEM_TYPE: &str = "fuse.mendfs";

/// A place where a pool appears. A mount starts with one, and each bind mount adds another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct View {
    pub pool: PathBuf,
    pub point: PathBuf,
    /// `MAJOR:MINOR`. All views of a mount share it. Once they are gone, it is given out again.
    pub(super) device: String,
    id: String,
    /// The directory of the pool that appears at `point`.
    root: PathBuf,
    /// The view's own options, and then those of its mount.
    options: [String; 2],
}

impl View {
    /// Oldest first, covered ones included.
    pub fn all() -> Vec<Self> {
        parse(&read_table())
            .filter_map(|line| line.view())
            .collect()
    }

    /// The view that `point`, which must be resolved, leads to.
    pub fn at(point: &Path) -> Option<Self> {
        let mut views = Self::all().into_iter();
        views.rfind(|view| view.point == point && view.is_uncovered())
    }

    /// Whether its path leads to it, and not to something that was mounted over it or a parent.
    pub fn is_uncovered(&self) -> bool {
        // With these flags the mount itself is not asked. It may be dead, hung or ourselves.
        let flags = AtFlags::STATX_DONT_SYNC | AtFlags::NO_AUTOMOUNT | AtFlags::SYMLINK_NOFOLLOW;
        rustix::fs::statx(CWD, &self.point, flags, StatxFlags::empty()).is_ok_and(|stat| {
            format!("{}:{}", stat.stx_dev_major, stat.stx_dev_minor) == self.device
        })
    }

    pub fn shows_whole_pool(&self) -> bool {
        self.root == Path::new("/")
    }

    /// Where something is mounted on one of its directories, if anything is.
    pub fn inner_mount(&self) -> Option<PathBuf> {
        let table = read_table();
        let inner = parse(&table).find(|line| line.parent == self.id.as_bytes());
        inner.map(|line| unescape(line.point))
    }

    /// The number in an option such as `user_id=1000`, given its `prefix`.
    pub(super) fn number(&self, prefix: &str) -> Option<u32> {
        let mut words = self.options[1].split(',');
        words.find_map(|word| word.strip_prefix(prefix)?.parse().ok())
    }

    /// The options that are in force at this view.
    pub fn options(&self) -> MountOptions {
        options_from(self.options.iter().flat_map(|list| list.split(',')))
    }

    /// The options that are in force at every view of its mount.
    pub fn shared_options(&self) -> MountOptions {
        options_from(self.options[1].split(','))
    }
}

/// A filesystem that is mounted on a file or directory of a pool.
pub(crate) struct InnerMount {
    /// What it is mounted on, from the pool's root.
    pub path_in_pool: PathBuf,
    point: PathBuf,
    /// A process of its mount namespace, unless that namespace is ours.
    process: Option<u32>,
}

impl InnerMount {
    /// Those of our own namespace come first.
    pub(super) fn all_within(device: &str) -> Vec<Self> {
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        let others = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let mut namespaces = HashSet::new();
        let mut found = Vec::new();
        for process in std::iter::once(None).chain(others.map(Some)) {
            let directory = process.map_or("/proc/self".into(), |pid: u32| format!("/proc/{pid}"));
            // Anyone may read a process's table, but not always learn which namespace it is of.
            let namespace = std::fs::read_link(format!("{directory}/ns/mnt"));
            if namespace.ok().is_none_or(|it| namespaces.insert(it)) {
                let table = std::fs::read(format!("{directory}/mountinfo")).unwrap_or_default();
                found.extend(Self::listed_in(&table, device, process));
            }
        }
        found
    }

    fn listed_in(table: &[u8], device: &str, process: Option<u32>) -> Vec<Self> {
        let views = Vec::from_iter(parse(table).filter(|line| line.device == device.as_bytes()));
        let inner = parse(table).filter_map(|line| {
            let view = views.iter().find(|view| view.id == line.parent)?;
            let point = unescape(line.point);
            let below_view = point.strip_prefix(unescape(view.point)).ok()?;
            Some(Self {
                path_in_pool: unescape(view.root).join(below_view),
                point,
                process,
            })
        });
        inner.collect()
    }
}

impl fmt::Display for InnerMount {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the filesystem at {}", self.point.display())?;
        self.process.map_or(Ok(()), |pid| {
            write!(formatter, " in the mount namespace of process {pid}")
        })
    }
}

/// The pool that is mounted at `point`, which must be resolved, if one is.
pub(crate) fn pool_mounted_at(point: &Path) -> Option<PathBuf> {
    View::at(point).map(|view| view.pool)
}

fn options_from<'a>(words: impl Iterator<Item = &'a str>) -> MountOptions {
    let mut options = MountOptions::default();
    // The table has no word for this one. And one `ro` is enough, whatever the other list says.
    options.set("strictatime");
    for word in words.filter(|word| *word != "rw") {
        options.set(word);
    }
    options
}

fn read_table() -> Vec<u8> {
    std::fs::read("/proc/self/mountinfo").unwrap_or_default()
}

struct Line<'a> {
    id: &'a [u8],
    parent: &'a [u8],
    device: &'a [u8],
    root: &'a [u8],
    point: &'a [u8],
    kind: &'a [u8],
    source: &'a [u8],
    options: [&'a [u8]; 2],
}

impl Line<'_> {
    fn view(&self) -> Option<View> {
        let text = |field| String::from_utf8_lossy(field).into_owned();
        (self.kind == FILESYSTEM_TYPE.as_bytes()).then(|| View {
            pool: unescape(self.source),
            point: unescape(self.point),
            device: text(self.device),
            id: text(self.id),
            root: unescape(self.root),
            options: self.options.map(text),
        })
    }
}

/// The format is in proc_pid_mountinfo(5).
fn parse(table: &[u8]) -> impl Iterator<Item = Line<'_>> {
    table.split(|byte| *byte == b'\n').filter_map(|line| {
        let fields: Vec<_> = line.split(|byte| *byte == b' ').collect();
        let [
            id,
            parent,
            device,
            root,
            point,
            own,
            ..,
            kind,
            source,
            shared,
        ] = fields[..]
        else {
            return None;
        };
        Some(Line {
            id,
            parent,
            device,
            root,
            point,
            kind,
            source,
            options: [own, shared],
        })
    })
}

/// The table writes awkward bytes as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&first, rest)) = field.split_first() {
        let digits = rest.get(..3).filter(|_| first == b'\\');
        let escaped =
            digits.and_then(|digits| u8::from_str_radix(std::str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(first));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_pools_are_views_and_spaces_are_unescaped() {
        let table =
            b"40 28 0:50 /a /my\\040mnt ro,relatime shared:7 - fuse.mendfs /my\\040pool rw,sync\n\
            41 28 0:51 / /other rw - tmpfs tmpfs rw\n";
        let views: Vec<_> = parse(table).filter_map(|line| line.view()).collect();
        let [view] = &views[..] else {
            panic!("{views:?}");
        };
        assert_eq!(view.pool, Path::new("/my pool"));
        assert_eq!(view.point, Path::new("/my mnt"));
        assert!(!view.shows_whole_pool());
        assert!(view.options().fs().read_only);
        assert!(!view.shared_options().fs().read_only);
    }
}
