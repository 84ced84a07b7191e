//! Records, atomically and durably, where a pool's nodes are: in its file, or by links in its directory.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags};

use super::edit::Draft;
use super::paths::resolve_as_far_as_possible;
use super::{NodeSpec, PoolSpec};
use crate::error::{Error, Result, fail};
use crate::layout::{MAX_POOL_NODES, NodeIndex, NodeSet};
use crate::membership::NodeView;

/// How many old directories of one node may lie aside in the pool's directory.
const MAX_REPLACED: usize = 1000;

impl PoolSpec {
    /// Refuses now, rather than after the work, if no change could be recorded.
    pub fn check_editable(&self) -> Result<()> {
        self.check_edit(|_| Ok(()))
    }

    /// Refuses now if [`Self::list`] would. The pool's nodes are at the locations `in_use`.
    pub fn check_listable(&self, new: &[NodeSpec], in_use: &[NodeSpec]) -> Result<()> {
        new.iter().try_for_each(|new| self.check_kind(new))?;
        self.check_edit(|draft| new.iter().try_for_each(|new| draft.add(new, in_use)))
    }

    /// Refuses now if [`Self::rewire`] would.
    pub fn check_rewirable(
        &self,
        node: &NodeView,
        new: &NodeSpec,
        in_use: &[NodeSpec],
    ) -> Result<()> {
        let old = Path::new(&node.location);
        let is_mount_point = node.site.as_ref().is_some_and(|it| it.mount_point == old);
        if !self.is_file() && is_mount_point && old.starts_with(&self.path) {
            fail!(
                "{} is a mount point, which cannot become a link; list the nodes in a pool file, and use that",
                old.display()
            );
        }
        self.check_kind(new)?;
        self.check_edit(|draft| draft.replace(&NodeSpec::named(&node.location), new, in_use))
    }

    /// Refuses now if [`Self::unlist`] would, for any of the nodes that are `leaving`.
    pub fn check_unlistable(&self, leaving: &[NodeView]) -> Result<()> {
        (leaving.iter()).try_for_each(|node| self.check_has_own_name(node))?;
        self.check_edit(|draft| {
            for node in leaving {
                draft.remove(&NodeSpec::named(&node.location));
            }
            Ok(())
        })
    }

    /// Refuses now if [`Self::record_code`] would.
    pub fn check_code_recordable(&self, data: usize, parity: usize) -> Result<()> {
        self.check_edit(|draft| {
            draft.set_code(data, parity);
            Ok(())
        })
    }

    fn check_kind(&self, new: &NodeSpec) -> Result<()> {
        if !self.is_file() && new.directory().is_none() {
            fail!(
                "only a pool file can list the server {new}; list the nodes in one, and use that"
            );
        }
        Ok(())
    }

    /// Does all that [`Self::edit_file`] does, except to write.
    fn check_edit(&self, edit: impl FnOnce(&mut Draft) -> Result<()>) -> Result<()> {
        if self.is_file() {
            let mut draft = Draft::read(&self.path)?;
            edit(&mut draft)?;
            draft.read_back()?;
        }
        let directory = self.directory();
        rustix::fs::access(directory, rustix::fs::Access::WRITE_OK)
            .map_err(|error| Error::on("record the change in", directory)(error.into()))
    }

    /// Makes the pool lead to `new` instead of `old`. Returns where the old directory now is.
    pub fn rewire(&self, old: &NodeSpec, new: &NodeSpec, in_use: &[NodeSpec]) -> Result<NodeSpec> {
        let left = match (old.directory(), new.directory()) {
            (Some(old), Some(new)) if !self.is_file() => {
                NodeSpec::Directory(self.relink(old, new)?)
            }
            _ => {
                self.edit_file(|draft| draft.replace(old, new, in_use))?;
                old.clone()
            }
        };
        // The new name is what the next mount will see, so from here on there is no going back.
        if let Err(error) = self.sync_directory() {
            log::error!("{error}");
        }
        Ok(left)
    }

    /// Which of the `free` numbers a node at `new` should have. In a pool's directory, its name is
    /// its number.
    pub fn number_for(&self, new: &NodeSpec, free: &[NodeIndex]) -> Option<NodeIndex> {
        let mut free = free.iter().copied();
        let Some(path) = new.directory().filter(|_| !self.is_file()) else {
            return free.next();
        };
        let named = free.clone().find(|it| leads_to(&self.name_of(*it), path));
        named.or_else(|| free.find(|it| self.name_of(*it).symlink_metadata().is_err()))
    }

    /// Makes the pool lead to these nodes too.
    pub fn list(&self, nodes: &[(NodeIndex, NodeSpec)], in_use: &[NodeSpec]) -> Result<()> {
        if self.is_file() {
            self.edit_file(|draft| nodes.iter().try_for_each(|(_, new)| draft.add(new, in_use)))?;
            return self.sync_directory();
        }
        for (index, new) in nodes {
            let name = self.name_of(*index);
            if let Some(path) = new.directory().filter(|path| !leads_to(&name, path)) {
                std::os::unix::fs::symlink(path, &name).map_err(Error::on("create", &name))?;
            }
        }
        self.sync_directory()
    }

    /// Refuses to remove a node from a pool's directory unless it has the name of its own number, since
    /// that is the name which is no longer opened afterwards.
    pub fn check_has_own_name(&self, node: &NodeView) -> Result<()> {
        let name = self.name_of(node.index);
        if !self.is_file() && !leads_to(&name, Path::new(&node.location)) {
            fail!(
                "node {} is at {}, and must be at {} to be removed; unmount, and swap those two names",
                node.index,
                node.location,
                name.display()
            );
        }
        Ok(())
    }

    /// Makes it lead to a node that has been removed no more. The node's directory is left as it is.
    pub fn unlist(&self, index: NodeIndex, old: &NodeSpec) -> Result<()> {
        let name = self.name_of(index);
        if self.is_file() {
            self.edit_file(|draft| {
                draft.remove(old);
                Ok(())
            })?;
        } else if fs::read_link(&name).is_ok() {
            fs::remove_file(&name).map_err(Error::on("delete", &name))?;
        }
        self.sync_directory()
    }

    /// Has the pool file, if there is one, name this code.
    pub fn record_code(&self, data: usize, parity: usize) -> Result<()> {
        if self.is_file() {
            self.edit_file(|draft| {
                draft.set_code(data, parity);
                Ok(())
            })?;
        }
        self.sync_directory()
    }

    fn edit_file(&self, edit: impl FnOnce(&mut Draft) -> Result<()>) -> Result<()> {
        let mut draft = Draft::read(&self.path)?;
        edit(&mut draft)?;
        draft.save()
    }

    fn sync_directory(&self) -> Result<()> {
        let synced = File::open(self.directory()).and_then(|directory| directory.sync_all());
        synced.map_err(Error::on("sync", self.directory()))
    }

    /// Turns the node's name in the pool's directory into a link to `new`.
    fn relink(&self, old: &Path, new: &Path) -> Result<PathBuf> {
        let mut names = self.numbered(NodeSet::first(MAX_POOL_NODES)).into_iter();
        let Some(name) = names.find(|name| leads_to(name, old)) else {
            fail!(
                "{} no longer leads to {}; mount again",
                self.path.display(),
                old.display()
            );
        };
        let aside = (1..=MAX_REPLACED)
            .map(|count| name.with_extension(format!("replaced-{count}")))
            .find(|aside| aside.symlink_metadata().is_err());
        let Some(aside) = aside else {
            fail!(
                "{} is full of replaced nodes; delete them",
                self.path.display()
            );
        };
        // Unlike `stat`, this asks nothing of a drive that is mounted there.
        let left = match fs::read_link(&name) {
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => aside.clone(),
            _ => (resolve_as_far_as_possible(&[&name]).pop())
                .and_then(Result::ok)
                .unwrap_or_else(|| name.clone()),
        };
        std::os::unix::fs::symlink(new, &aside).map_err(Error::on("create", &aside))?;
        let flags = if left == aside {
            RenameFlags::EXCHANGE
        } else {
            RenameFlags::empty()
        };
        if let Err(error) = rustix::fs::renameat_with(CWD, &aside, CWD, &name, flags) {
            drop(fs::remove_file(&aside));
            fail!(
                "cannot turn {} into a link ({error}); list the nodes in a pool file, and use that",
                name.display()
            );
        }
        Ok(left)
    }
}

fn leads_to(name: &Path, place: &Path) -> bool {
    name == place || fs::read_link(name).is_ok_and(|target| target == place)
}
