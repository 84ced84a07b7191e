//! What a server says about its directory.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::format::{DecodeError, Record, RecordKind};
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
            host: self.kernel ^ our_kernel,
            read_only: self.read_only,
            total_bytes: self.total_bytes,
            free_bytes: self.free_bytes,
            free_inodes: self.free_inodes,
        }
    }
}

/// A record, and the version of its body.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct VersionedRecord(u16, Record);

impl From<Record> for VersionedRecord {
    fn from(record: Record) -> Self {
        Self(record.version, record)
    }
}

impl From<VersionedRecord> for Record {
    fn from(VersionedRecord(version, record): VersionedRecord) -> Self {
        Self { version, ..record }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum RecordFile<R> {
    Sound(R),
    Damaged,
    UnknownVersion(u16),
    UnknownFeatures(u32),
}

impl<R: From<Record>> From<Result<Record, DecodeError>> for RecordFile<R> {
    fn from(record: Result<Record, DecodeError>) -> Self {
        match record {
            Ok(record) => Self::Sound(record.into()),
            Err(DecodeError::Damaged(_)) => Self::Damaged,
            Err(DecodeError::Version(_, version)) => Self::UnknownVersion(version),
            Err(DecodeError::Features(_, features)) => Self::UnknownFeatures(features),
        }
    }
}

/// What a directory holds, apart from its shards.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Description {
    stamp: (u128, i128),
    records: [Option<RecordFile<VersionedRecord>>; RecordKind::IDENTIFYING.len()],
    shard_tags: BTreeSet<u32>,
    foreign_file: Option<String>,
    has_reserve: bool,
}

impl From<Contents> for Description {
    fn from(contents: Contents) -> Self {
        let mut records = contents.records.into_iter();
        Self {
            stamp: (contents.stamp.directory, contents.stamp.changed),
            records: std::array::from_fn(|_| records.next().map(RecordFile::from)),
            shard_tags: contents.shard_tags,
            foreign_file: contents.foreign_file,
            has_reserve: contents.has_reserve,
        }
    }
}

impl From<Description> for Contents {
    fn from(description: Description) -> Self {
        let record = |file: RecordFile<VersionedRecord>| match file {
            RecordFile::Sound(VersionedRecord(version, record)) => {
                // The server may be of a later release than this one.
                Record::parse(
                    &Record {
                        version,
                        ..record.clone()
                    }
                    .to_bytes(),
                    record.kind,
                )
            }
            RecordFile::Damaged => Err(DecodeError::Damaged(Record::NAME)),
            RecordFile::UnknownVersion(version) => Err(DecodeError::Version(Record::NAME, version)),
            RecordFile::UnknownFeatures(bits) => Err(DecodeError::Features(Record::NAME, bits)),
        };
        let (directory, changed) = description.stamp;
        let records = description.records.into_iter().flatten();
        Self {
            stamp: Stamp { directory, changed },
            records: records.map(record).collect(),
            shard_tags: description.shard_tags,
            foreign_file: description.foreign_file,
            has_reserve: description.has_reserve,
        }
    }
}

/// What a directory holds, as protocol 1 says it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Listing {
    stamp: (u128, i128),
    records: [Option<RecordFile<Record>>; RecordKind::IDENTIFYING.len()],
    shards: Vec<ShardFile>,
    foreign_file: Option<String>,
    has_reserve: bool,
}

impl Listing {
    /// Protocol 1 knows records of version 1 only, and its mounts must keep away from any other.
    pub fn new(contents: Contents, shards: Vec<ShardFile>) -> Self {
        let mut records = contents.records.into_iter().map(|record| match record {
            Ok(Record {
                version: version @ 2..,
                ..
            }) => RecordFile::UnknownVersion(version),
            other => other.into(),
        });
        Self {
            stamp: (contents.stamp.directory, contents.stamp.changed),
            records: std::array::from_fn(|_| records.next()),
            shards,
            foreign_file: contents.foreign_file,
            has_reserve: contents.has_reserve,
        }
    }
}
