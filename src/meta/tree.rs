//! The B-tree that holds the metadata as of the last checkpoint. Only checkpoints write to it.

use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use redb::{CompactionMode, Database, ReadableDatabase, TableDefinition, WriteTransaction};

use super::overlay::Overlay;
use super::page_map::PageMap;
use super::pages::Pages;
use super::rewrite::Plan;
use super::{MetaError, Result, usage};
use crate::format::{PAGE_BYTES, PageForm, TreeRoot, encoding};
use crate::log::Log;

const TABLE: TableDefinition<'_, &[u8], &[u8]> = TableDefinition::new("mendfs");
const CACHE_BYTES: usize = 32 << 20;
/// What redb stores for an entry besides its key and value.
const ENTRY_OVERHEAD: u64 = 8;
/// Less than this in unused pages is not worth compacting.
const TOLERATED_BLOAT: u64 = 128 << 10;
/// redb compacts a whole tree at once, so a bigger one keeps its unused pages for later entries.
const MAX_COMPACTED_BYTES: u64 = 16 << 20;

/// The most that a checkpoint appends to compact the tree, or to move its pages.
const MAX_REWRITE_BYTES: u64 = 8 * MAX_COMPACTED_BYTES;
/// What a changed key may cost: twins of its page, of the one above, and of a node of the map.
const MAX_BYTES_PER_KEY: u64 = 10 * PAGE_BYTES as u64;
/// What a checkpoint writes besides the tree's pages.
const CHECKPOINT_OVERHEAD: u64 = 128 << 10;
/// Each append of twins may pad a stripe. There is one for each level of the map, these for the
/// pages and the root, and one more for so many bytes.
const APPENDS_BESIDES_MAP: u64 = 2;
const BYTES_PER_APPEND: u64 = 2 << 20;

pub(super) type Table = redb::ReadOnlyTable<&'static [u8], &'static [u8]>;

pub(super) struct Tree {
    /// Held while `current` is replaced.
    saved: Mutex<Arc<Saved>>,
    current: RwLock<OpenTree>,
}

/// The tree as one checkpoint left it.
pub(super) struct Saved {
    pub map: PageMap,
    /// The keys that say where that checkpoint's pages went. The next puts them into the tree.
    pub usage: Overlay,
    entry_bytes: u64,
    checkpoints: u64,
    form: PageForm,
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
    pub fn open(log: Arc<Log>, root: Option<&[u8]>, form: PageForm) -> Result<Self> {
        let root = root.map(TreeRoot::parse).transpose()?.unwrap_or_default();
        let mut usage = Overlay::default();
        if let Some(record) = &root.usage {
            usage.replay(record)?;
        }
        let saved = Saved {
            map: PageMap::new(log, root.pages),
            usage,
            entry_bytes: root.entry_bytes,
            checkpoints: root.checkpoints,
            form: form.max(root.form),
        };
        let (database, pages) = open_database(&saved)?;
        Ok(Self {
            current: RwLock::new(OpenTree::new(database, pages)?),
            saved: Mutex::new(Arc::new(saved)),
        })
    }

    pub fn saved(&self) -> Arc<Saved> {
        self.saved.lock().clone()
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
            let (database, pages) = open_database(&saved)?;
            self.install(OpenTree::new(database, pages)?);
        }
        Ok(self.current.read().table.clone())
    }

    fn install(&self, open: OpenTree) {
        let old = std::mem::replace(&mut *self.current.write(), open);
        drop(old);
    }

    /// Applies `changes`, and returns the new root. Only one caller at a time.
    pub fn save(&self, changes: &Overlay, plan: &Plan) -> Result<Vec<u8>> {
        let table = self.current.read().table.clone();
        let result = self.try_save(changes, plan);
        if result.is_err() {
            // It may hold half of the changes, and is no use for the next try.
            drop(self.reopen(&table));
        }
        result
    }

    fn try_save(&self, changes: &Overlay, plan: &Plan) -> Result<Vec<u8>> {
        let before = self.saved();
        let (mut database, pages) = if plan.compacts || plan.keys_in_batch.is_some() {
            // Both need the database to themselves. Readers go on with the one they have.
            open_database(&before)?
        } else {
            let current = self.current.read();
            (current.database.clone(), current.pages.clone())
        };
        let entry_bytes = pages.while_spilling(|| {
            let mut changes = before.usage.iter().chain(changes.iter()).peekable();
            let mut entry_bytes = before.entry_bytes;
            while let Some(keys) = plan.keys_in_batch.filter(|_| changes.peek().is_some()) {
                let some = changes.by_ref().take(keys);
                entry_bytes = apply(database.begin_write()?, some, entry_bytes)?;
            }
            apply(begin_last(&database)?, changes, entry_bytes)
        })?;
        // This writes a page several times. Kept in memory, the tree is appended only once.
        if let Some(private) = Arc::get_mut(&mut database).filter(|_| plan.compacts) {
            private.compact(CompactionMode::Maximum)?;
            apply(begin_last(private)?, [], 0)?;
        }
        let (map, shifts) = pages.while_spilling(|| pages.save(plan))?;

        let open = OpenTree::new(database, pages)?;
        let checkpoints = before.checkpoints.saturating_add(1);
        let mut usage = usage::keys_after(&shifts, &open.table, checkpoints)?;
        let root = encoding::wrap(&TreeRoot {
            pages: map.root.clone(),
            entry_bytes,
            checkpoints,
            usage: usage.take_journal().map(Into::into),
            form: before.form,
        });

        // Nothing can fail from here on, so the map never gets ahead of the keys that describe it.
        open.pages.adopt(map.clone());
        let mut saved = self.saved.lock();
        *saved = Arc::new(Saved {
            map,
            usage,
            entry_bytes,
            checkpoints,
            form: before.form,
        });
        self.install(open);
        Ok(root)
    }
}

impl Saved {
    pub fn can_compact(&self) -> bool {
        self.entry_bytes <= MAX_COMPACTED_BYTES
    }

    /// Whether most of what is stored is pages that redb has freed. It never says which they are.
    pub fn is_worth_compacting(&self) -> bool {
        // Pages may well be half empty, and compress to half.
        let in_use = match self.form {
            PageForm::Plain => self.entry_bytes.saturating_mul(2),
            PageForm::Compressed => self.entry_bytes,
        };
        let one_copy = self.map.root.stored_bytes / 2;
        self.can_compact() && one_copy > in_use + TOLERATED_BLOAT
    }

    /// The most that a checkpoint appends to move pages, or for changes that are few.
    pub fn rewrite_bytes(&self) -> u64 {
        self.map.most_stored_bytes().min(MAX_REWRITE_BYTES)
    }

    /// The most that a checkpoint appends for changes to so many `keys`, which take `bytes`.
    pub fn next_checkpoint_bytes(&self, keys: usize, bytes: usize) -> u64 {
        let touched = keys as u64 * MAX_BYTES_PER_KEY + MAX_REWRITE_BYTES;
        let pages = touched.min(self.map.most_stored_bytes()) + stored_bytes_for(bytes);
        let appends =
            u64::from(self.map.root.height) + APPENDS_BESIDES_MAP + pages / BYTES_PER_APPEND;
        let padding = appends * self.map.log.newest_geometry().stripe_bytes() as u64;
        pages + padding + CHECKPOINT_OVERHEAD
    }
}

/// What changes that take so much memory come to in the log, as twins.
pub(super) fn stored_bytes_for(changed_bytes: usize) -> u64 {
    2 * changed_bytes as u64
}

fn open_database(saved: &Saved) -> Result<(Arc<Database>, Pages)> {
    let pages = Pages::new(saved.map.clone(), saved.form);
    let database = Database::builder()
        .set_cache_size(CACHE_BYTES)
        .create_with_backend(pages.clone())?;
    if saved.entry_bytes == 0 {
        apply(begin_last(&database)?, [], 0)?;
    }
    Ok((Arc::new(database), pages))
}

/// Begins a transaction that the tree may be opened from.
fn begin_last(database: &Database) -> Result<WriteTransaction> {
    let mut transaction = database.begin_write()?;
    // Every open is, to redb, an open after a crash. This spares it a walk of the whole tree.
    transaction.set_quick_repair(true);
    Ok(transaction)
}

/// Commits `changes`, oldest first, and returns what `entry_bytes` has become.
fn apply<'a>(
    transaction: WriteTransaction,
    changes: impl IntoIterator<Item = (&'a [u8], Option<&'a [u8]>)>,
    mut entry_bytes: u64,
) -> Result<u64> {
    let mut table = transaction.open_table(TABLE)?;
    for (key, value) in changes {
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
