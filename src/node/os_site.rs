//! Which directories draw on the same free space.
//!
//! A device number usually tells, but btrfs gives one to each subvolume, and ZFS to each dataset.
//! All that is asked here the kernel answers from memory, and nothing is opened on the drive.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use parking_lot::Mutex;
use rustix::fs::{StatVfs, major, minor};
use twox_hash::XxHash3_64;

const BTRFS_MAGIC: u32 = 0x9123_683e;
const ZFS_MAGIC: u32 = 0x2fc1_2fc1;
/// The major number of every filesystem that makes up its device numbers.
const NO_BLOCK_DEVICE: u32 = 0;
const MAX_DATASETS: usize = 1024;

/// The answers for ZFS, by device number and filesystem id. The mount table is not read for every
/// poll, because printing it makes btrfs look up the names of subvolumes, on whichever drive.
static DATASETS: Mutex<BTreeMap<(u64, u64), u64>> = Mutex::new(BTreeMap::new());

/// The [`Site::device`](super::Site::device) of `path`, which exists, and whose room is `space`.
pub(super) fn device(path: &Path, space: &StatVfs) -> io::Result<u64> {
    let number = std::fs::metadata(path)?.dev();
    if major(number) != NO_BLOCK_DEVICE {
        return Ok(number);
    }
    Ok(match rustix::fs::statfs(path)?.f_type as u32 {
        BTRFS_MAGIC => of_btrfs(space.f_fsid),
        ZFS_MAGIC => of_zfs(number, space.f_fsid),
        _ => number,
    })
}

/// Both words of the id come from the filesystem's UUID. The subvolume's number is mixed into the
/// second, and would reach the first only after four billion subvolumes.
fn of_btrfs(filesystem_id: u64) -> u64 {
    let first_word = filesystem_id as u32;
    XxHash3_64::oneshot_with_seed(BTRFS_MAGIC.into(), &first_word.to_le_bytes())
}

fn of_zfs(number: u64, filesystem_id: u64) -> u64 {
    let key = (number, filesystem_id);
    if let Some(known) = DATASETS.lock().get(&key) {
        return *known;
    }
    let Ok(table) = std::fs::read("/proc/self/mountinfo") else {
        return number;
    };
    let device = match zfs_pool(&String::from_utf8_lossy(&table), number) {
        Some(name) => XxHash3_64::oneshot_with_seed(ZFS_MAGIC.into(), name.as_bytes()),
        None => number,
    };
    let mut datasets = DATASETS.lock();
    if datasets.len() >= MAX_DATASETS {
        datasets.clear();
    }
    datasets.insert(key, device);
    device
}

/// The ZFS pool of the dataset with this device `number`. The format is in proc_pid_mountinfo(5).
fn zfs_pool(table: &str, number: u64) -> Option<&str> {
    let wanted = format!("{}:{}", major(number), minor(number));
    table.lines().find_map(|line| {
        let fields: Vec<_> = line.split(' ').collect();
        match fields[..] {
            [_, _, device, .., "zfs", dataset, _] if device == wanted => {
                dataset.split(['/', '@']).next()
            }
            _ => None,
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn datasets_belong_to_the_zfs_pool_that_their_names_begin_with() {
        let table = "40 28 0:50 / /tank rw shared:7 - zfs tank rw,xattr\n\
            41 40 0:51 / /my\\040node rw - zfs tank/a/b rw,xattr\n\
            42 28 0:52 / /tank/other rw - zfs tank2/a rw\n\
            43 28 0:53 / /zfs rw - tmpfs tank rw\n";
        let pools = [50, 51, 52, 53, 5].map(|minor| zfs_pool(table, rustix::fs::makedev(0, minor)));
        assert_eq!(
            pools,
            [Some("tank"), Some("tank"), Some("tank2"), None, None]
        );
    }
}
