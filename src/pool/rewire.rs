//! Records, atomically and durably, that a node has a new location.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags};
use toml_edit::{Array, DocumentMut, Item, Value};

use super::file::read_text;
use super::paths::resolve_as_far_as_possible;
use super::{NodeSpec, PoolSpec};
use crate::code::MAX_NODES;
use crate::error::{Error, Result, fail};
use crate::membership::NodeView;
use crate::net::Address;

/// How many old directories of one node may lie aside in the pool's directory.
const MAX_REPLACED: usize = 1000;
/// The mode of a new pool file until it is given that of the old one.
const PRIVATE_FILE: u32 = 0o600;

impl PoolSpec {
    /// Refuses now, rather than after the copy, a move that could not be recorded.
    pub fn check_rewirable(&self, node: &NodeView, new: &NodeSpec) -> Result<()> {
        let old = Path::new(&node.location);
        if self.is_file() {
            self.edited(&NodeSpec::named(&node.location), new)?;
        } else if new.directory().is_none() {
            fail!(
                "only a pool file can list the server {new}; list the nodes in one, and use that"
            );
        } else if node
            .site
            .as_ref()
            .is_some_and(|site| site.mount_point == old && old.starts_with(&self.path))
        {
            fail!(
                "{} is a mount point, which cannot become a link; list the nodes in a pool file, and use that",
                old.display()
            );
        }
        let directory = self.directory();
        rustix::fs::access(directory, rustix::fs::Access::WRITE_OK)
            .map_err(|error| Error::on("record the move in", directory)(error.into()))
    }

    /// Makes the pool lead to `new` instead of `old`. Returns where the old directory now is.
    pub fn rewire(&self, old: &NodeSpec, new: &NodeSpec) -> Result<NodeSpec> {
        let left = match (old.directory(), new.directory()) {
            (Some(old), Some(new)) if !self.is_file() => {
                NodeSpec::Directory(self.relink(old, new)?)
            }
            _ => {
                let text = self.edited(old, new)?;
                replace_file(&self.path, &text).map_err(Error::on("rewrite", &self.path))?;
                old.clone()
            }
        };
        // The new name is what the next mount will see, so from here on there is no going back.
        if let Err(error) = File::open(self.directory()).and_then(|directory| directory.sync_all())
        {
            log::error!("cannot sync {}: {error}", self.directory().display());
        }
        Ok(left)
    }

    /// The pool file as it is now, with `new` for `old` among the nodes, and not among the spares.
    fn edited(&self, old: &NodeSpec, new: &NodeSpec) -> Result<String> {
        let text = read_text(&self.path)?;
        let base = self.directory();
        let node_of = |value: &Value| NodeSpec::parse(value.as_str()?, base).ok();
        let mut document: Option<DocumentMut> = text.parse().ok();
        let entry = (document.as_mut())
            .and_then(|document| list(document, "nodes"))
            .and_then(|nodes| {
                nodes
                    .iter_mut()
                    .find(|node| node_of(node).as_ref() == Some(old))
            });
        let Some(entry) = entry else {
            fail!(
                "{} no longer lists {old}; undo the edit, or mount again",
                self.path.display()
            );
        };
        // A pool that is listed by relative paths can be moved as a whole, and should stay so.
        let was_relative = old.directory().is_some()
            && entry
                .as_str()
                .is_some_and(|text| Path::new(text).is_relative());
        let reads_as_path = |text: &&str| !text.starts_with('~') && !Address::is_meant_by(text);
        let written = match new {
            NodeSpec::Server(address) => Some(address.as_str()),
            NodeSpec::Directory(path) => (path.strip_prefix(base).ok())
                .and_then(Path::to_str)
                .filter(|rest| was_relative && reads_as_path(rest))
                .or(path.to_str()),
        };
        let Some(written) = written else {
            fail!("{new} cannot be written in a pool file; choose a path in UTF-8");
        };
        let decor = entry.decor().clone();
        *entry = written.into();
        *entry.decor_mut() = decor;

        let mut document = document.unwrap_or_default();
        if let Some(spares) = list(&mut document, "spares") {
            let listed: Vec<_> = spares.iter().filter_map(node_of).collect();
            let taken = names_for(new, &listed);
            spares.retain(|spare| !node_of(spare).is_some_and(|spare| taken.contains(&spare)));
        }
        let edited = document.to_string();
        Ok(if text.contains("\r\n") {
            edited.replace("\r\n", "\n").replace('\n', "\r\n")
        } else {
            edited
        })
    }

    /// Turns the node's name in the pool's directory into a link to `new`.
    fn relink(&self, old: &Path, new: &Path) -> Result<PathBuf> {
        let leads_to_old =
            |name: &PathBuf| name == old || fs::read_link(name).is_ok_and(|target| target == old);
        let Some(name) = self.numbered(MAX_NODES).into_iter().find(leads_to_old) else {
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

/// `place` itself, and those of the `spares` that lead to it through links.
fn names_for(place: &NodeSpec, spares: &[NodeSpec]) -> Vec<NodeSpec> {
    let paths: Vec<_> = spares.iter().filter_map(NodeSpec::directory).collect();
    let mut names = vec![place.clone()];
    for (path, resolved) in paths.iter().zip(resolve_as_far_as_possible(&paths)) {
        if resolved.is_ok_and(|resolved| Some(&*resolved) == place.directory()) {
            names.push(NodeSpec::Directory(path.into()));
        }
    }
    names
}

fn list<'a>(document: &'a mut DocumentMut, key: &str) -> Option<&'a mut Array> {
    document
        .as_table_mut()
        .get_mut(key)
        .and_then(Item::as_array_mut)
}

/// Keeps the file's owner and mode.
fn replace_file(path: &Path, text: &str) -> io::Result<()> {
    let before = fs::metadata(path)?;
    let mut scratch = path.as_os_str().to_owned();
    scratch.push(".mendfs-new");
    drop(fs::remove_file(&scratch));
    let mut file = File::options()
        .write(true)
        .create_new(true)
        .mode(PRIVATE_FILE)
        .open(&scratch)?;
    let written = (|| {
        file.write_all(text.as_bytes())?;
        // Only root can give a file away.
        drop(std::os::unix::fs::fchown(
            &file,
            Some(before.uid()),
            Some(before.gid()),
        ));
        file.set_permissions(before.permissions())?;
        file.sync_all()?;
        fs::rename(&scratch, path)
    })();
    written.inspect_err(|_| drop(fs::remove_file(&scratch)))
}
