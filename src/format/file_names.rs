//! What the files in a node directory are called.

use crate::layout::{Epoch, SegmentId};

/// A record is written here, then renamed over the old one.
pub(crate) const SCRATCH: &str = "mendfs.scratch";

/// Space and inodes held back, and given up when the drive fills so that `rm` can still commit.
pub(crate) const RESERVES: [&str; 4] = [
    "mendfs.reserve-0",
    "mendfs.reserve-1",
    "mendfs.reserve-2",
    "mendfs.reserve-3",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ShardName {
    pub pool_tag: u32,
    pub segment: SegmentId,
    /// Whole and synced. An unsealed shard may have gaps.
    pub sealed: bool,
}

impl ShardName {
    pub fn file_name(self) -> String {
        let suffix = if self.sealed { "shard" } else { "open" };
        format!("{:08x}-{}.{suffix}", self.pool_tag, self.segment)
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
        let parsed = Self {
            pool_tag,
            segment,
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
    !(record || name == SCRATCH || RESERVES.contains(&name) || name == "lost+found")
}

#[cfg(test)]
mod tests {
    use super::*;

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
                sealed: true
            })
        );
        for other in [
            "beef-2a-7.shard",
            "0000beef-000000002a-000007.shard.bak",
            "a-b",
            "",
        ] {
            assert_eq!(ShardName::parse(other), None, "{other}");
        }
    }
}
