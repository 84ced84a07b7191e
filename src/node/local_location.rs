//! A directory of this host, as a place for a node.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::disk::{Dir, Disk, OpenMode};
use super::local_node::LocalNode;
use super::{Access, Contents, Location, Node, ShardFile, Site, Stamp, Terms};
use crate::format::file_names::{self, ShardName};
use crate::format::{MAX_RECORD_BYTES, Record, RecordKind};

pub(crate) struct LocalLocation {
    name: String,
    disk: Box<dyn Disk>,
    /// Kept from one attachment to the next, so that the lock never lapses.
    locked: Mutex<Option<Arc<dyn Dir>>>,
}

impl LocalLocation {
    pub fn new(name: String, disk: Box<dyn Disk>) -> Self {
        Self {
            name,
            disk,
            locked: Mutex::new(None),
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
            shards: Vec::new(),
            foreign_file: None,
            has_reserve: false,
        };
        for (name, len) in dir.list()? {
            if let Some(ShardName {
                pool_tag,
                segment,
                sealed,
            }) = ShardName::parse(&name)
            {
                contents.shards.push(ShardFile {
                    pool_tag,
                    segment,
                    sealed,
                    len,
                });
            } else if file_names::is_foreign(&name) {
                contents.foreign_file.get_or_insert(name);
            } else if file_names::RESERVES.last() == Some(&name.as_str()) {
                contents.has_reserve = true;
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

    fn create(&self) -> io::Result<()> {
        self.disk.create()
    }

    fn attach(&self, terms: Terms, stamp: Stamp) -> io::Result<Arc<dyn Node>> {
        let dir = self.current_dir()?.ok_or_else(super::disturbed)?;
        if dir.stamp()?.directory != stamp.directory {
            return Err(super::disturbed());
        }
        if terms.access == Access::Own {
            if !dir.try_lock()? {
                return Err(io::Error::new(
                    io::ErrorKind::ResourceBusy,
                    "another process has it",
                ));
            }
            let previous = self.locked.lock().replace(dir.clone());
            drop(previous);
        }
        Ok(Arc::new(LocalNode::new(dir, terms, stamp)))
    }

    fn release(&self) {
        // An old node may keep it open for a while yet, and must not lock us out if it returns.
        let released = self.locked.lock().take();
        released.inspect(|dir| dir.unlock());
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
