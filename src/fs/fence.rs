//! Keeps the descriptors from before a restore from changing the files that it replaced.
//!
//! A request to change attributes does not say which descriptor it came through, and all mappings of one
//! of the kernel's inodes share their pages. So what is fenced is the kernel's inode: while an old writer
//! has it open, it takes no change and no new descriptor. The kernel answers `ESTALE` by looking the path
//! up again. That lookup gives the file an alias as its node id, so the kernel makes a second inode for
//! the new users. The first is then retired: it can be read, but never again changed or opened.

use std::collections::HashMap;

use super::error::refuse_if;
use super::{Fs, Result};
use crate::format::{Generation, Ino};
use crate::meta::View;

/// A file, and the node id by which a request names it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FileRef {
    pub ino: Ino,
    pub node_id: Ino,
}

impl From<Ino> for FileRef {
    fn from(ino: Ino) -> Self {
        Self { ino, node_id: ino }
    }
}

/// The state of a file that is open for writing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Fence {
    #[default]
    Down,
    Up,
    /// A call has been refused, so the kernel is about to look the file up again.
    AwaitingLookup,
}

/// A file has aliases only until the kernel has forgotten all its inodes for that file.
#[derive(Default)]
pub(super) struct Aliases {
    /// An alias is the number that [`Ino::SHARED`] would have in some snapshot, which no file has.
    last: Generation,
    files: HashMap<Ino, Ino>,
    node_ids: HashMap<Ino, NodeIds>,
}

#[derive(Default)]
struct NodeIds {
    /// The last is the current one.
    aliases: Vec<Ino>,
    /// The earlier node ids that the kernel still has an inode for.
    retired: Vec<Ino>,
}

impl Aliases {
    pub fn current(&self, ino: Ino) -> Ino {
        let last = self.node_ids.get(&ino).and_then(|ids| ids.aliases.last());
        last.copied().unwrap_or(ino)
    }

    pub fn retired(&self, ino: Ino) -> Vec<Ino> {
        (self.node_ids.get(&ino)).map_or(Vec::new(), |ids| ids.retired.clone())
    }

    pub fn resolve(&self, node_id: Ino) -> Ino {
        self.files.get(&node_id).copied().unwrap_or(node_id)
    }

    /// Retires the file's node id. Fails only if every alias is in use.
    pub fn assign_alias(&mut self, ino: Ino) -> Option<()> {
        let candidates = (self.last.0 + 1..=Generation::MAX.0).chain(1..=self.last.0);
        let as_alias = |number| Ino::SHARED.in_snapshot(number);
        let is_free = |number: &Generation| !self.files.contains_key(&as_alias(*number));
        self.last = candidates.map(Generation).find(is_free)?;
        let alias = as_alias(self.last);
        self.files.insert(alias, ino);
        let replaced = self.current(ino);
        let ids = self.node_ids.entry(ino).or_default();
        ids.retired.push(replaced);
        ids.aliases.push(alias);
        Some(())
    }

    pub fn forget_node_id(&mut self, file: FileRef) {
        if let Some(ids) = self.node_ids.get_mut(&file.ino) {
            ids.retired.retain(|id| *id != file.node_id);
        }
    }

    pub fn forget_file(&mut self, ino: Ino) {
        for alias in self.node_ids.remove(&ino).unwrap_or_default().aliases {
            self.files.remove(&alias);
        }
    }
}

impl Fs {
    /// Fences the writers of the files that a restore changed. They would go by a size and by pages that
    /// the kernel has from before. Call it once the kernel has been told of the restore.
    pub fn fence_open_files(&self, restored: Generation) -> Result<()> {
        self.meta.read(|view| self.fence_in(view, restored))
    }

    pub(super) fn fence_in(&self, view: View<'_>, restored: Generation) -> Result<()> {
        let replaced = view.timeline().taken();
        for ino in self.in_use.open_for_writing() {
            let state_in = |snapshot| -> Result<_> {
                let inode = view.inode(ino.in_snapshot(snapshot))?;
                Ok(inode.map(|it| (it.size, it.changed)))
            };
            if state_in(restored)? != state_in(replaced)? {
                self.in_use.fence(ino);
            }
        }
        Ok(())
    }

    pub(super) fn check_unfenced(&self, file: FileRef) -> Result<()> {
        refuse_if(!self.in_use.admit(file), libc::ESTALE)
    }

    /// The file that the kernel means by `node_id`.
    pub fn file(&self, node_id: Ino) -> FileRef {
        let ino = match node_id.live() {
            Ino::SHARED => self.in_use.with_aliases(|it| it.resolve(node_id)),
            _ => node_id,
        };
        FileRef { ino, node_id }
    }

    /// What the kernel is to call a file from now on. It is nearly always `ino` itself.
    pub fn node_id(&self, ino: Ino) -> Ino {
        self.in_use.with_aliases(|it| it.current(ino))
    }

    /// The node ids under which descriptors from before a restore may still be reading a file.
    pub fn retired_node_ids(&self, ino: Ino) -> Vec<Ino> {
        self.in_use.with_aliases(|it| it.retired(ino))
    }
}
