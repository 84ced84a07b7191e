//! Reaching a mount that runs in another network namespace, which has its own abstract sockets.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

/// Calls `attempt` in each other namespace where mendfs runs, until it finds something. Only root
/// may enter them.
pub(super) fn find_elsewhere<T: Send>(
    pool: &Path,
    attempt: impl Fn() -> Option<T> + Sync,
) -> Option<T> {
    let mut tried = BTreeSet::from([identity(Path::new("/proc/self/ns/net"))?]);
    let processes = std::fs::read_dir("/proc").ok()?.flatten();
    processes
        .map(|process| process.path())
        .filter(|process| is_mendfs(process) && sees_same_pool(process, pool))
        .map(|process| process.join("ns/net"))
        .filter(|namespace| identity(namespace).is_some_and(|identity| tried.insert(identity)))
        .find_map(|namespace| within(&namespace, &attempt))
}

fn is_mendfs(process: &Path) -> bool {
    std::fs::read(process.join("comm")).is_ok_and(|name| name.starts_with(b"mendfs"))
}

/// A container may have a pool of its own at the same path.
fn sees_same_pool(process: &Path, pool: &Path) -> bool {
    let theirs: PathBuf = process
        .join("root")
        .iter()
        .chain(pool.iter().skip(1))
        .collect();
    identity(pool).is_some_and(|ours| identity(&theirs) == Some(ours))
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    let metadata = std::fs::metadata(path).ok()?;
    Some((metadata.dev(), metadata.ino()))
}

/// On a thread of its own, so that the rest of the process stays where it is.
fn within<T: Send>(namespace: &Path, attempt: &(impl Fn() -> Option<T> + Sync)) -> Option<T> {
    let namespace = File::open(namespace).ok()?;
    std::thread::scope(|scope| {
        let visitor = std::thread::Builder::new().spawn_scoped(scope, || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network)).ok()?;
            attempt()
        });
        visitor.ok()?.join().ok()?
    })
}
