//! What the files in a node directory are called.

use crate::layout::{Column, Epoch, NodeIndex, SegmentId, ShardId, home_column};

/// An empty file that the node's owner locks.
pub(crate) const LOCK: &str = "mendfs.lock";

const SCRATCH: &str = "mendfs.scratch";

/// Where the writer that was promised `epoch` puts a record, before it renames that over the old one.
pub(crate) fn scratch(epoch: Epoch) -> String {
    format!("{SCRATCH}-{:016x}", epoch.0)
}

/// Whether `name` is any writer's scratch file.
pub(crate) fn is_scratch(name: &str) -> bool {
    let rest = name.strip_prefix(SCRATCH);
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
}

/// Space and inodes held back, and given up when the drive fills so that `rm` can still commit.
pub(crate) const RESERVES: [&str; 4] = [
    "mendfs.reserve-0",
    "mendfs.reserve-1",
    "mendfs.reserve-2",
    LAST_RESERVE,
];
pub(crate) const LAST_RESERVE: &str = "mendfs.reserve-3";

/// Tests make it small, so that the simulation reaches subdirectories.
const SEGMENTS_PER_DIRECTORY: u32 = if cfg!(test) { 8 } else { 256 };

/// Which of a node's directories a shard is in. Consecutive segments share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ShardDirectory(pub u32);

impl ShardDirectory {
    /// The node's own directory. It has a pool's first shards, and all those of format 1.
    pub const TOP: Self = Self(0);

    pub fn of(segment: SegmentId) -> Self {
        if segment.epoch.is_of_format_1() {
            Self::TOP
        } else {
            Self(segment.number / SEGMENTS_PER_DIRECTORY)
        }
    }

    /// Empty for the top one.
    pub fn name(self, pool_tag: u32) -> String {
        match self {
            Self::TOP => String::new(),
            Self(number) => format!("{pool_tag:08x}-{number:06x}"),
        }
    }

    pub fn parse(name: &str, pool_tag: u32) -> Option<Self> {
        let (_, number) = name.split_once('-')?;
        let parsed = Self(u32::from_str_radix(number, 16).ok()?);
        (parsed.name(pool_tag) == name).then_some(parsed)
    }
}

/// The tag of the pool whose shard, or directory of shards, `name` is.
pub(crate) fn pool_tag_of(name: &str) -> Option<u32> {
    let tag = u32::from_str_radix(name.split_once('-')?.0, 16).ok()?;
    let is_ours = ShardName::parse(name).is_some() || ShardDirectory::parse(name, tag).is_some();
    is_ours.then_some(tag)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ShardName {
    pub pool_tag: u32,
    pub segment: SegmentId,
    /// Left out if it has the number of its node, as every column of format 1 does.
    pub column: Option<Column>,
    /// Whole and synced. An unsealed shard may have gaps.
    pub sealed: bool,
}

impl ShardName {
    pub fn new(pool_tag: u32, shard: ShardId, node: NodeIndex, sealed: bool) -> Self {
        Self {
            pool_tag,
            segment: shard.segment,
            column: Some(shard.column).filter(|column| home_column(node) != Some(*column)),
            sealed,
        }
    }

    /// The shard that has this name on `node`.
    pub fn shard_on(self, node: NodeIndex) -> Option<ShardId> {
        let column = self.column.or(home_column(node))?;
        Some(self.segment.shard(column))
    }

    pub fn file_name(self) -> String {
        let suffix = if self.sealed { "shard" } else { "open" };
        let column = self.column.map(|column| format!("-{:02x}", column.get()));
        let column = column.unwrap_or_default();
        format!("{:08x}-{}{column}.{suffix}", self.pool_tag, self.segment)
    }

    /// From the node's directory.
    pub fn path(self) -> String {
        match ShardDirectory::of(self.segment) {
            ShardDirectory::TOP => self.file_name(),
            directory => format!("{}/{}", directory.name(self.pool_tag), self.file_name()),
        }
    }

    pub fn parse(name: &str) -> Option<Self> {
        let (stem, suffix) = name.split_once('.')?;
        let mut parts = stem
            .split('-')
            .map(|part| u64::from_str_radix(part, 16).ok());
        let pool_tag = parts.next()??.try_into().ok()?;
        let epoch = Epoch(parts.next()??);
        let segment = SegmentId {
            epoch,
            number: parts.next()??.try_into().ok()?,
        };
        let column = parts.next().flatten().and_then(|it| u8::try_from(it).ok());
        let parsed = Self {
            pool_tag,
            segment,
            column: column.and_then(|column| Column::try_from(column).ok()),
            sealed: suffix == "shard",
        };
        (parsed.file_name() == name).then_some(parsed)
    }
}

/// Whether `name`, not being a shard, is somebody's file rather than ours or the filesystem's.
pub(crate) fn is_foreign(name: &str) -> bool {
    let record = name
        .strip_prefix("mendfs.")
        .is_some_and(|kind| ["identity", "epoch", "anchor", "ledger"].contains(&kind));
    let is_ours = record || name == LOCK || is_scratch(name) || RESERVES.contains(&name);
    !is_ours && !is_kept_by_filesystem(name)
}

/// Besides `lost+found`, these are what FUSE, NFS and SMB make of a deleted file that is still open.
pub(crate) fn is_kept_by_filesystem(name: &str) -> bool {
    let prefixes = [".fuse_hidden", ".nfs", ".__smb"];
    name == "lost+found" || prefixes.iter().any(|prefix| name.starts_with(prefix))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_says_which_column_it_is_on_any_node() {
        for (node, column) in [(3, 3), (3, 0), (200, 63)] {
            let node = NodeIndex::new(node);
            let shard = SegmentId::MIN.shard(Column::new(column));
            let name = ShardName::new(1, shard, node, true).file_name();
            assert_eq!(ShardName::parse(&name).unwrap().shard_on(node), Some(shard));
        }
    }

    #[test]
    fn only_the_exact_spelling_is_a_shard() {
        let name = "0000beef-000000002a-000007.shard";
        let segment = SegmentId {
            epoch: Epoch(42),
            number: 7,
        };
        assert_eq!(
            ShardName::parse(name),
            Some(ShardName {
                pool_tag: 0xbeef,
                segment,
                column: None,
                sealed: true
            })
        );
        for other in [
            "beef-2a-7.shard",
            "0000beef-000000002a-000007.shard.bak",
            "0000beef-000000002a-000007-40.shard",
            "a-b",
            "",
        ] {
            assert_eq!(ShardName::parse(other), None, "{other}");
        }
    }
}
