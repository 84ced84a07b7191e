//! What a server says about its directory.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::format::{DecodeError, Record, RecordKind};
use crate::layout::SegmentId;
use crate::net::Address;
use crate::node::{Contents, ShardFile, Site, Stamp};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SiteReport {
    /// Drawn when the server starts, to show when two addresses lead to it.
    pub server: u128,
    kernel: u64,
    path: ByteBuf,
    mount_point: ByteBuf,
    device: u64,
    read_only: bool,
    total_bytes: u64,
    free_bytes: u64,
    free_inodes: Option<u64>,
}

impl SiteReport {
    pub fn new(site: &Site, server: u128, kernel: u64) -> Self {
        let bytes = |path: &Path| ByteBuf::from(path.as_os_str().as_bytes());
        Self {
            server,
            kernel,
            path: bytes(&site.path),
            mount_point: bytes(&site.mount_point),
            device: site.device,
            read_only: site.read_only,
            total_bytes: site.total_bytes,
            free_bytes: site.free_bytes,
            free_inodes: site.free_inodes,
        }
    }

    /// The site as seen from `our_kernel`. Its paths begin with the address, so that they are never
    /// taken for another host's, and its device equals another only if it is the same filesystem.
    pub fn into_site(self, address: &Address, our_kernel: u64) -> Site {
        let on_host = |path: &[u8]| {
            let path = Path::new(OsStr::from_bytes(path));
            let mut named = PathBuf::from(address.as_str());
            named.extend(path.strip_prefix("/").unwrap_or(path));
            named
        };
        Site {
            path: on_host(&self.path),
            mount_point: on_host(&self.mount_point),
            device: self.device ^ self.kernel ^ our_kernel,
            read_only: self.read_only,
            total_bytes: self.total_bytes,
            free_bytes: self.free_bytes,
            free_inodes: self.free_inodes,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Listing {
    stamp: (u128, i128),
    records: [Option<ListedRecord>; RecordKind::IDENTIFYING.len()],
    shards: Vec<Shard>,
    foreign_file: Option<String>,
    has_reserve: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum ListedRecord {
    Sound(Record),
    Damaged,
    UnknownVersion(u16),
    UnknownFeatures(u32),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Shard {
    pool_tag: u32,
    segment: SegmentId,
    sealed: bool,
    len: u64,
}

impl From<Contents> for Listing {
    fn from(contents: Contents) -> Self {
        let record = |record| match record {
            Ok(record) => ListedRecord::Sound(record),
            Err(DecodeError::Damaged(_)) => ListedRecord::Damaged,
            Err(DecodeError::Version(_, version)) => ListedRecord::UnknownVersion(version),
            Err(DecodeError::Features(_, features)) => ListedRecord::UnknownFeatures(features),
        };
        let shard = |ShardFile {
                         pool_tag,
                         segment,
                         sealed,
                         len,
                     }| Shard {
            pool_tag,
            segment,
            sealed,
            len,
        };
        Self {
            stamp: (contents.stamp.directory, contents.stamp.changed),
            records: std::array::from_fn(|at| contents.records.get(at).cloned().map(record)),
            shards: contents.shards.into_iter().map(shard).collect(),
            foreign_file: contents.foreign_file,
            has_reserve: contents.has_reserve,
        }
    }
}

impl From<Listing> for Contents {
    fn from(listing: Listing) -> Self {
        let record = |record| match record {
            ListedRecord::Sound(record) => Ok(record),
            ListedRecord::Damaged => Err(DecodeError::Damaged(Record::NAME)),
            ListedRecord::UnknownVersion(version) => {
                Err(DecodeError::Version(Record::NAME, version))
            }
            ListedRecord::UnknownFeatures(features) => {
                Err(DecodeError::Features(Record::NAME, features))
            }
        };
        let shard = |Shard {
                         pool_tag,
                         segment,
                         sealed,
                         len,
                     }| ShardFile {
            pool_tag,
            segment,
            sealed,
            len,
        };
        let (directory, changed) = listing.stamp;
        let records = listing.records.into_iter().flatten();
        Self {
            stamp: Stamp { directory, changed },
            records: records.map(record).collect(),
            shards: listing.shards.into_iter().map(shard).collect(),
            foreign_file: listing.foreign_file,
            has_reserve: listing.has_reserve,
        }
    }
}
