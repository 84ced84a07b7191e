//! The B-tree that holds the metadata as of the last checkpoint. Only checkpoints write to it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use redb::{CompactionMode, Database, ReadableDatabase, TableDefinition};

use super::overlay::Overlay;
use super::pages::{PageMap, Pages};
use super::{MetaError, Result};
use crate::format::{TreeRoot, encoding};
use crate::layout::SegmentId;
use crate::log::Log;

const TABLE: TableDefinition<'_, &[u8], &[u8]> = TableDefinition::new("mendfs");
const CACHE_BYTES: usize = 32 << 20;
/// What redb stores for an entry besides its key and value.
const ENTRY_OVERHEAD: u64 = 8;
/// Less than this in unused pages is not worth compacting.
const TOLERATED_BLOAT: u64 = 128 << 10;

pub(super) type Table = redb::ReadOnlyTable<&'static [u8], &'static [u8]>;

/// What a checkpoint writes.
#[derive(Clone, Copy)]
pub(super) enum Rewrite<'a> {
    /// The pages that have changed.
    Changes,
    /// Those, and the pages that lie in these segments.
    OutOf(&'a BTreeSet<SegmentId>),
    /// A tree without unused pages.
    Compacted,
}

pub(super) struct Tree {
    log: Arc<Log>,
    /// Held while `current` is replaced.
    saved: Mutex<Saved>,
    current: RwLock<OpenTree>,
    size: Mutex<Size>,
}

#[derive(Clone)]
struct Saved {
    map: PageMap,
    entry_bytes: u64,
}

#[derive(Default)]
struct Size {
    by_segment: BTreeMap<SegmentId, u64>,
    stored_bytes: u64,
    entry_bytes: u64,
}

#[derive(Clone)]
struct OpenTree {
    table: Arc<Table>,
    database: Arc<Database>,
    pages: Pages,
}

impl OpenTree {
    fn new(database: Arc<Database>, pages: Pages) -> Result<Self> {
        let table = Arc::new(database.begin_read()?.open_table(TABLE)?);
        Ok(Self {
            table,
            database,
            pages,
        })
    }
}

impl Tree {
    pub fn open(log: Arc<Log>, root: Option<&[u8]>) -> Result<Self> {
        let root: TreeRoot = root.map(encoding::unwrap).transpose()?.unwrap_or_default();
        let saved = Saved {
            map: PageMap::load(&log, &root.pages)?,
            entry_bytes: root.entry_bytes,
        };
        let (database, pages) = open_database(&log, &saved)?;
        let current = RwLock::new(OpenTree::new(database, pages)?);
        Ok(Self {
            log,
            size: Mutex::new(saved.size()),
            saved: Mutex::new(saved),
            current,
        })
    }

    /// Runs `action` on the tree. After one failed read redb refuses all further work, so a failure
    /// is followed by opening the tree afresh and trying once more.
    pub fn read<T>(&self, action: impl Fn(&Table) -> Result<T>) -> Result<T> {
        let table = self.current.read().table.clone();
        action(&table).or_else(|_| action(&*self.reopen(&table)?))
    }

    fn reopen(&self, failed: &Arc<Table>) -> Result<Arc<Table>> {
        let saved = self.saved.lock();
        if Arc::ptr_eq(&self.current.read().table, failed) {
            let (database, pages) = open_database(&self.log, &saved)?;
            self.install(OpenTree::new(database, pages)?);
        }
        Ok(self.current.read().table.clone())
    }

    fn install(&self, open: OpenTree) {
        let old = std::mem::replace(&mut *self.current.write(), open);
        drop(old);
    }

    /// Applies `changes`, and returns the new root. Only one caller at a time.
    pub fn save(&self, changes: &Overlay, rewrite: Rewrite<'_>) -> Result<Vec<u8>> {
        let table = self.current.read().table.clone();
        let result = self.try_save(changes, rewrite);
        if result.is_err() {
            // It may hold half of the changes, and is no use for the next try.
            drop(self.reopen(&table));
        }
        result
    }

    fn try_save(&self, changes: &Overlay, rewrite: Rewrite<'_>) -> Result<Vec<u8>> {
        let before = self.saved.lock().clone();
        let (mut database, pages) = match rewrite {
            // Compacting needs the database to itself. Readers go on with the one they have.
            Rewrite::Compacted => open_database(&self.log, &before)?,
            Rewrite::Changes | Rewrite::OutOf(_) => {
                let current = self.current.read();
                (current.database.clone(), current.pages.clone())
            }
        };
        let leaving = match rewrite {
            Rewrite::OutOf(segments) => segments,
            Rewrite::Changes | Rewrite::Compacted => &BTreeSet::new(),
        };
        let (entry_bytes, (map, root)) = pages.while_spilling(|| -> Result<_> {
            let entry_bytes = apply(&database, changes, before.entry_bytes)?;
            if let (Rewrite::Compacted, Some(private)) = (rewrite, Arc::get_mut(&mut database)) {
                private.compact(CompactionMode::Maximum)?;
                apply(private, &Overlay::default(), 0)?;
            }
            Ok((entry_bytes, pages.save(leaving)?))
        })?;

        let open = OpenTree::new(database, pages)?;
        let after = Saved { map, entry_bytes };
        *self.size.lock() = after.size();
        let mut saved = self.saved.lock();
        *saved = after;
        self.install(open);
        Ok(encoding::wrap(&TreeRoot {
            pages: root,
            entry_bytes,
        }))
    }

    /// The bytes that the tree takes in each segment.
    pub fn usage(&self) -> BTreeMap<SegmentId, u64> {
        self.size.lock().by_segment.clone()
    }

    pub fn stored_bytes(&self) -> u64 {
        self.size.lock().stored_bytes
    }

    /// Whether most of what is stored is pages that redb has freed. It never says which they are.
    pub fn is_bloated(&self) -> bool {
        let size = self.size.lock();
        // Each page is stored twice, and may well be half empty.
        size.stored_bytes / 2
            > size
                .entry_bytes
                .saturating_mul(2)
                .saturating_add(TOLERATED_BLOAT)
    }
}

impl Saved {
    fn size(&self) -> Size {
        let by_segment = self.map.usage();
        Size {
            stored_bytes: by_segment.values().sum(),
            by_segment,
            entry_bytes: self.entry_bytes,
        }
    }
}

fn open_database(log: &Arc<Log>, saved: &Saved) -> Result<(Arc<Database>, Pages)> {
    let pages = Pages::new(log.clone(), saved.map.clone());
    let database = Database::builder()
        .set_cache_size(CACHE_BYTES)
        .create_with_backend(pages.clone())?;
    if saved.entry_bytes == 0 {
        apply(&database, &Overlay::default(), 0)?;
    }
    Ok((Arc::new(database), pages))
}

/// Commits `changes`, and returns what `entry_bytes` has become.
fn apply(database: &Database, changes: &Overlay, mut entry_bytes: u64) -> Result<u64> {
    let mut transaction = database.begin_write()?;
    // Every open is, to redb, an open after a crash. This spares it a walk of the whole tree.
    transaction.set_quick_repair(true);
    let mut table = transaction.open_table(TABLE)?;
    for (key, value) in changes.iter() {
        let size = |value: &[u8]| (key.len() + value.len()) as u64 + ENTRY_OVERHEAD;
        let old = match value {
            Some(value) => table.insert(key, value)?,
            None => table.remove(key)?,
        };
        let old = old.map_or(0, |old| size(old.value()));
        entry_bytes = entry_bytes
            .saturating_add(value.map_or(0, size))
            .saturating_sub(old);
    }
    drop(table);
    transaction.commit()?;
    Ok(entry_bytes)
}

/// What the log said beneath redb is worth more than redb's wrapping of it.
fn from_redb(error: redb::Error) -> MetaError {
    match error {
        redb::Error::Backend(cause) => match cause.downcast() {
            Ok(ours) => *ours,
            Err(other) => MetaError::Tree(other.to_string()),
        },
        other => MetaError::Tree(other.to_string()),
    }
}

macro_rules! tree_errors {
    ($($error:ty),*) => {$(
        impl From<$error> for MetaError {
            fn from(error: $error) -> Self {
                from_redb(error.into())
            }
        }
    )*};
}

tree_errors!(
    redb::DatabaseError,
    redb::TransactionError,
    redb::TableError,
    redb::StorageError,
    redb::CommitError,
    redb::CompactionError
);
