//! The B-tree that holds the metadata as of the last checkpoint. Only checkpoints write to it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use redb::{CompactionMode, Database, ReadableDatabase, TableDefinition};
use serde::{Deserialize, Serialize};

use super::overlay::Overlay;
use super::pages::{PageMap, Pages, SavedPages};
use super::{MetaError, Result};
use crate::codec::{self, Wrapped};
use crate::node::SegmentId;
use crate::store::Store;

const TABLE: TableDefinition<'_, &[u8], &[u8]> = TableDefinition::new("mendfs");
const CACHE_BYTES: usize = 32 << 20;
/// What redb stores for an entry besides its key and value.
const ENTRY_OVERHEAD: u64 = 8;

pub(super) type Table = redb::ReadOnlyTable<&'static [u8], &'static [u8]>;

/// The metadata's part of a checkpoint's root.
#[derive(Default, Serialize, Deserialize)]
struct TreeRoot {
    pages: SavedPages,
    entry_bytes: u64,
}

impl Wrapped for TreeRoot {
    const MAGIC: [u8; 8] = *b"mendTREE";
    const NAME: &'static str = "metadata root";
}

pub(super) struct Tree {
    store: Arc<Store>,
    /// Held while `current` is replaced.
    saved: Mutex<Saved>,
    current: RwLock<Snapshot>,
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
struct Snapshot {
    table: Arc<Table>,
    database: Arc<Database>,
    pages: Pages,
}

impl Snapshot {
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
    pub fn open(store: Arc<Store>, root: Option<&[u8]>) -> Result<Self> {
        let root: TreeRoot = root.map(codec::unwrap).transpose()?.unwrap_or_default();
        let saved = Saved {
            map: PageMap::load(&store, &root.pages)?,
            entry_bytes: root.entry_bytes,
        };
        let (database, pages) = open_database(&store, &saved)?;
        let current = RwLock::new(Snapshot::new(Arc::new(database), pages)?);
        Ok(Self {
            store,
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
            let (database, pages) = open_database(&self.store, &saved)?;
            self.install(Snapshot::new(Arc::new(database), pages)?);
        }
        Ok(self.current.read().table.clone())
    }

    fn install(&self, snapshot: Snapshot) {
        let old = std::mem::replace(&mut *self.current.write(), snapshot);
        drop(old);
    }

    /// Applies `changes`, moves the tree's pages out of the `leaving` segments, and returns the new
    /// root. Only one caller at a time.
    pub fn save(
        &self,
        changes: &Overlay,
        leaving: &BTreeSet<SegmentId>,
        compact: bool,
    ) -> Result<Vec<u8>> {
        let table = self.current.read().table.clone();
        let result = self.try_save(changes, leaving, compact);
        if result.is_err() {
            // It may hold half of the changes, and is no use for the next try.
            drop(self.reopen(&table));
        }
        result
    }

    fn try_save(
        &self,
        changes: &Overlay,
        leaving: &BTreeSet<SegmentId>,
        compact: bool,
    ) -> Result<Vec<u8>> {
        let before = self.saved.lock().clone();
        let (database, pages, entry_bytes);
        if compact {
            // Compacting needs the database to itself. Readers go on with the one they have.
            let mut private;
            (private, pages) = open_database(&self.store, &before)?;
            pages.allow_spilling(true);
            entry_bytes = apply(&private, changes, before.entry_bytes)?;
            private.compact(CompactionMode::Maximum)?;
            apply(&private, &Overlay::default(), 0)?;
            database = Arc::new(private);
        } else {
            Snapshot {
                database,
                pages,
                ..
            } = self.current.read().clone();
            pages.allow_spilling(true);
            entry_bytes = apply(&database, changes, before.entry_bytes)
                .inspect_err(|_| pages.allow_spilling(false))?;
        }
        let saved = pages.save(leaving);
        pages.allow_spilling(false);
        let (map, root) = saved?;

        let (snapshot, after) = (Snapshot::new(database, pages)?, Saved { map, entry_bytes });
        *self.size.lock() = after.size();
        let mut saved = self.saved.lock();
        *saved = after;
        self.install(snapshot);
        Ok(codec::wrap(&TreeRoot {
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
        size.stored_bytes / 2 > size.entry_bytes.saturating_mul(2).saturating_add(128 << 10)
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

fn open_database(store: &Arc<Store>, saved: &Saved) -> Result<(Database, Pages)> {
    let pages = Pages::new(store.clone(), saved.map.clone());
    let database = Database::builder()
        .set_cache_size(CACHE_BYTES)
        .create_with_backend(pages.clone())?;
    if saved.entry_bytes == 0 {
        apply(&database, &Overlay::default(), 0)?;
    }
    Ok((database, pages))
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

/// What the store said beneath redb is worth more than redb's wrapping of it.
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

#[cfg(any(test, fuzzing))]
pub(crate) fn decode_values(bytes: &[u8]) {
    use super::keys::{Key, Space};
    use super::kv::decode;
    drop(codec::unwrap::<TreeRoot>(&crate::fuzz::forge::<TreeRoot>(
        bytes,
    )));
    drop((decode::<super::Inode>(bytes), decode::<super::Entry>(bytes)));
    drop(decode::<Vec<Option<crate::store::Twins>>>(bytes));
    drop(Key::new(Space::Counter).numbers_in::<4>(bytes));
}
