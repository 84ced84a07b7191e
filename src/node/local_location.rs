//! A directory of this host, as a place for a node.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::bad_sectors::BadSectors;
use super::disk::{Dir, Disk, OpenMode};
use super::local_node::LocalNode;
use super::owned_dir::{OwnedDir, promised_epoch};
use super::{Access, Contents, Location, Node, ShardFile, Site, Stamp, Terms};
use crate::clock::Clock;
use crate::format::file_names::{self, ShardName};
use crate::format::{MAX_RECORD_BYTES, Record, RecordKind};

/// So many names show whose a directory is. It may have far more.
const NAMES_TO_GO_BY: usize = 64;

pub(crate) struct LocalLocation {
    name: String,
    disk: Box<dyn Disk>,
    /// Kept from one attachment to the next, so that the lock never lapses.
    locked: Mutex<Option<Arc<dyn Dir>>>,
    /// Kept too, since a drive with bad sectors is often set aside and attached again.
    bad_sectors: Arc<BadSectors>,
}

impl LocalLocation {
    pub fn new(name: String, disk: Box<dyn Disk>, clock: Arc<dyn Clock>) -> Self {
        Self {
            name,
            disk,
            locked: Mutex::new(None),
            bad_sectors: Arc::new(BadSectors::new(clock)),
        }
    }

    fn current_dir(&self) -> io::Result<Option<Arc<dyn Dir>>> {
        let locked = self.locked.lock().clone();
        match locked {
            Some(dir) if dir.is_in_place().unwrap_or(false) => Ok(Some(dir)),
            _ => {
                self.release();
                self.disk.open()
            }
        }
    }
}

impl Location for LocalLocation {
    fn name(&self) -> &str {
        &self.name
    }

    fn site(&self) -> io::Result<Site> {
        self.disk.site()
    }

    fn inspect(&self) -> io::Result<Option<Contents>> {
        let Some(dir) = self.current_dir()? else {
            return Ok(None);
        };
        let mut contents = Contents {
            stamp: dir.stamp()?,
            records: Vec::new(),
            shard_tags: BTreeSet::new(),
            foreign_file: None,
            has_reserve: dir.len_of(file_names::LAST_RESERVE)?.is_some(),
        };
        for name in dir.list("", NAMES_TO_GO_BY)? {
            if let Some(tag) = file_names::pool_tag_of(&name) {
                contents.shard_tags.insert(tag);
            } else if file_names::is_foreign(&name) {
                contents.foreign_file.get_or_insert(name);
            }
        }
        for kind in RecordKind::IDENTIFYING {
            // One unreadable record is damage to that record, not the end of the node.
            if let Some(bytes) = read_record_file(&*dir, kind).unwrap_or(Some(Vec::new())) {
                contents.records.push(Record::parse(&bytes, kind));
            }
        }
        Ok(Some(contents))
    }

    fn list_top_shards(&self) -> io::Result<Vec<ShardFile>> {
        let mut shards = Vec::new();
        let Some(dir) = self.current_dir()? else {
            return Ok(shards);
        };
        for name in dir.list("", usize::MAX)? {
            if let Some(shard) = ShardName::parse(&name).filter(|it| it.column.is_none()) {
                shards.extend(super::local_node::stat_shard(&*dir, &name, shard)?);
            }
        }
        Ok(shards)
    }

    fn create(&self) -> io::Result<()> {
        self.disk.create()
    }

    fn attach(&self, terms: Terms, stamp: Stamp) -> io::Result<Arc<dyn Node>> {
        let dir = self.current_dir()?.ok_or_else(super::disturbed)?;
        if dir.stamp()?.directory != stamp.directory {
            return Err(super::disturbed());
        }
        let mut promised = None;
        if terms.access == Access::Own {
            promised = promised_epoch(&*dir, &terms);
            if terms.epoch.is_some() && terms.epoch < promised {
                return Err(super::superseded());
            }
            if !dir.try_lock()? {
                return Err(super::in_use());
            }
            let previous = self.locked.lock().replace(dir.clone());
            drop(previous);
        }
        self.bad_sectors.keep_only_for(stamp.directory);
        let owned = OwnedDir::new(dir, terms, stamp, promised);
        let bad_sectors = self.bad_sectors.clone();
        Ok(Arc::new(LocalNode::new(owned, terms, bad_sectors)))
    }

    fn release(&self) {
        let released = self.locked.lock().take();
        released.inspect(|dir| dir.close());
    }
}

pub(super) fn read_record_file(dir: &dyn Dir, kind: RecordKind) -> io::Result<Option<Vec<u8>>> {
    const USUALLY_ENOUGH: usize = 4096;
    let Some(file) = dir.open(kind.file_name(), OpenMode::Read)? else {
        return Ok(None);
    };
    let bytes = file.read(0, USUALLY_ENOUGH)?;
    if bytes.len() < USUALLY_ENOUGH {
        Ok(Some(bytes))
    } else {
        file.read(0, MAX_RECORD_BYTES).map(Some)
    }
}
