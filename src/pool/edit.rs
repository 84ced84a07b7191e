//! Edits a pool file, and keeps its comments and its line endings.
//!
//! [`Draft::save`] is the only writer of pool files, and it writes nothing that it has not read back.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use toml_edit::{Array, DocumentMut, Item, RawString, Value};

use super::file::{PoolFile, read_text};
use super::paths::resolve_as_far_as_possible;
use super::{NodeSpec, PoolSpec, check_open_files};
use crate::error::{Error, Result, fail};
use crate::membership::check_disjoint;
use crate::net::Address;

/// The mode of a new pool file until it is given that of the old one.
const PRIVATE_FILE: u32 = 0o600;

/// A pool file as it is now, and the changes that have yet to be saved.
pub(super) struct Draft {
    path: PathBuf,
    before: String,
    document: DocumentMut,
    /// Where listed directories lead. Each is looked up once, because a stuck drive costs a wait.
    resolved: BTreeMap<PathBuf, PathBuf>,
}

impl Draft {
    pub fn read(path: &Path) -> Result<Self> {
        let before = read_text(path)?;
        let Some(document) = before.parse().ok().filter(has_nodes) else {
            fail!(
                "{} no longer lists the nodes; undo the edit",
                path.display()
            );
        };
        Ok(Self {
            path: path.into(),
            before,
            document,
            resolved: BTreeMap::new(),
        })
    }

    /// Lists `new` in place of `old`. The pool's nodes are at the locations `in_use`.
    pub fn replace(&mut self, old: &NodeSpec, new: &NodeSpec, in_use: &[NodeSpec]) -> Result<()> {
        let Some(at) = self.position(old) else {
            fail!(
                "{} no longer lists {old}; undo the edit, or mount again",
                self.path.display()
            );
        };
        let written = self.spelling(new, self.is_relative(at))?;
        self.nodes().replace(at, written);
        self.remove_other_names(at, new, in_use);
        Ok(())
    }

    /// Lists `new` too. The pool's nodes are at the locations `in_use`.
    pub fn add(&mut self, new: &NodeSpec, in_use: &[NodeSpec]) -> Result<()> {
        let end = self.nodes().len();
        let at = self.position(new).unwrap_or(end);
        if at == end {
            let written = self.spelling(new, self.is_relative(end.saturating_sub(1)))?;
            append(self.nodes(), written);
        }
        self.remove_other_names(at, new, in_use);
        Ok(())
    }

    pub fn remove(&mut self, old: &NodeSpec) {
        if let Some(at) = self.position(old) {
            remove(self.nodes(), at);
        }
    }

    /// A key that the file leaves out stays so.
    pub fn set_code(&mut self, data: usize, parity: usize) {
        for (key, count) in [("data", data), ("parity", parity)] {
            let value = self.document.as_table_mut().get_mut(key);
            if let Some(value) = value.and_then(Item::as_value_mut) {
                let decor = value.decor().clone();
                *value = (count as i64).into();
                *value.decor_mut() = decor;
            }
        }
    }

    /// Returns the text to save, unless the next command would refuse it.
    pub fn read_back(&mut self) -> Result<String> {
        let mut text = self.document.to_string();
        if self.before.contains("\r\n") {
            text = text.replace("\r\n", "\n").replace('\n', "\r\n");
        }
        match self.check(&text) {
            Ok(()) => Ok(text),
            Err(problem) if text == self.before => Err(problem),
            Err(problem) => fail!(
                "{} cannot record this change, because it would then be refused: {problem}",
                self.path.display()
            ),
        }
    }

    /// Atomically. Its directory must be synced afterwards.
    pub fn save(mut self) -> Result<()> {
        let text = self.read_back()?;
        if text == self.before {
            return Ok(());
        }
        replace_file(&self.path, &text).map_err(Error::on("rewrite", &self.path))
    }

    /// Makes the checks that opening a pool makes of its file, with the same code.
    fn check(&mut self, text: &str) -> Result<()> {
        let file = PoolFile::from_bytes(&self.path, text.as_bytes())?;
        let nodes = PoolSpec::from_file(self.path.clone(), file)?.nodes()?;
        check_open_files(&nodes)?;
        self.resolve_listed();
        let directories = nodes.iter().filter_map(NodeSpec::directory);
        let sites = directories.filter_map(|it| Some((it.to_str()?, &**self.resolved.get(it)?)));
        Ok(check_disjoint(&Vec::from_iter(sites))?)
    }

    fn base(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    fn nodes(&mut self) -> &mut Array {
        let nodes = self.document["nodes"].as_array_mut();
        nodes.expect("a draft has a list of nodes")
    }

    fn entries(&self, key: &str) -> impl Iterator<Item = &str> {
        let list = self.document.get(key).and_then(Item::as_array);
        (list.into_iter().flatten()).map(|entry| entry.as_str().unwrap_or_default())
    }

    fn listed(&self, key: &str) -> Vec<Option<NodeSpec>> {
        let parse = |entry| NodeSpec::parse(entry, self.base()).ok();
        self.entries(key).map(parse).collect()
    }

    fn position(&self, node: &NodeSpec) -> Option<usize> {
        (self.listed("nodes").iter()).position(|it| it.as_ref() == Some(node))
    }

    fn is_relative(&self, at: usize) -> bool {
        let entry = self.entries("nodes").nth(at);
        entry.is_some_and(|text| !Address::is_meant_by(text) && Path::new(text).is_relative())
    }

    /// A pool that is listed by relative paths can be moved as a whole, and should stay so.
    fn spelling(&self, node: &NodeSpec, as_relative: bool) -> Result<String> {
        let reads_as_path = |text: &&str| {
            text.starts_with(|first: char| first != '~' && !first.is_whitespace())
                && !Address::is_meant_by(text)
        };
        let written = match node {
            NodeSpec::Server(address) => Some(address.as_str()),
            NodeSpec::Directory(path) => (path.strip_prefix(self.base()).ok())
                .and_then(Path::to_str)
                .filter(|rest| as_relative && reads_as_path(rest))
                .or(path.to_str()),
        };
        match written {
            Some(written) => Ok(written.into()),
            None => fail!("{node} cannot be written in a pool file; choose a path in UTF-8"),
        }
    }

    fn resolve_listed(&mut self) {
        let listed = [self.listed("nodes"), self.listed("spares")].concat();
        let paths = listed.iter().flatten().filter_map(NodeSpec::directory);
        let paths = Vec::from_iter(paths.filter(|path| !self.resolved.contains_key(*path)));
        for (path, found) in paths.iter().zip(resolve_as_far_as_possible(&paths)) {
            (self.resolved).insert(path.into(), found.unwrap_or_else(|_| path.into()));
        }
    }

    /// Whether `entry` is `place` itself, or leads there through links.
    fn leads_to(&self, entry: &NodeSpec, place: &NodeSpec) -> bool {
        let resolved = entry.directory().and_then(|path| self.resolved.get(path));
        entry == place || resolved.is_some_and(|it| Some(&**it) == place.directory())
    }

    /// Makes the node entry `kept` the only one that leads to `place`. The others are spares, or
    /// were left behind by a crash in `add` or `remove`. The entry of a node that is `in_use` stays.
    fn remove_other_names(&mut self, kept: usize, place: &NodeSpec, in_use: &[NodeSpec]) {
        self.resolve_listed();
        for key in ["nodes", "spares"] {
            for (at, entry) in self.listed(key).iter().enumerate().rev() {
                let Some(entry) = entry else { continue };
                let is_needed = key == "nodes" && (at == kept || in_use.contains(entry));
                if !is_needed
                    && self.leads_to(entry, place)
                    && let Some(list) = self.document[key].as_array_mut()
                {
                    remove(list, at);
                }
            }
        }
    }
}

fn has_nodes(document: &DocumentMut) -> bool {
    document.get("nodes").is_some_and(Item::is_array)
}

fn text(raw: Option<&RawString>) -> String {
    raw.and_then(RawString::as_str).unwrap_or_default().into()
}

/// All that stands between the last entry and the closing bracket, apart from a comma.
fn take_tail(list: &mut Array) -> String {
    let last = list.iter_mut().last().map(Value::decor_mut);
    let suffix = last.map(|decor| {
        let suffix = text(decor.suffix());
        decor.set_suffix("");
        suffix
    });
    suffix.unwrap_or_default() + &text(Some(list.trailing()))
}

/// On a line of its own, if the last entry is.
fn append(list: &mut Array, entry: String) {
    let before_last = text(list.iter().last().and_then(|last| last.decor().prefix()));
    let gap = before_last.rfind('\n').map_or(" ", |at| &before_last[at..]);
    let tail = take_tail(list);
    let (comments, closing) = tail.split_at(tail.rfind('\n').unwrap_or(0));
    let gap = if comments.is_empty() || gap != " " {
        gap
    } else {
        "\n"
    };
    list.push_formatted(Value::from(entry).decorated(format!("{comments}{gap}"), ""));
    list.set_trailing(closing);
}

/// A comment belongs to the entry that follows it, so those before and after this one are joined.
fn remove(list: &mut Array, at: usize) {
    let is_last = at + 1 == list.len();
    let after = match is_last {
        true => take_tail(list),
        false => text(list.get(at + 1).and_then(|next| next.decor().prefix())),
    };
    let before = text(list.remove(at).decor().prefix());
    let after_trimmed = after.trim_start_matches([' ', '\t']);
    let joined = match before.rfind('\n') {
        Some(line) if after_trimmed.starts_with(['\r', '\n']) => {
            format!("{}{after}", &before[..line])
        }
        None if is_last || after_trimmed.starts_with('#') => after,
        _ => format!("{before}{after_trimmed}"),
    };
    match list.get_mut(at) {
        Some(next) => next.decor_mut().set_prefix(joined),
        None => list.set_trailing(joined),
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    fn edited(list: &str, edit: impl FnOnce(&mut Array)) -> String {
        let mut document: DocumentMut = format!("nodes = {list}").parse().unwrap();
        edit(document["nodes"].as_array_mut().unwrap());
        let text = document.to_string();
        text.parse::<DocumentMut>().unwrap();
        text["nodes = ".len()..].trim_end().replace('"', "'")
    }

    #[test]
    fn an_entry_is_added_in_the_manner_of_the_others() {
        for (before, after) in [
            ("['a', 'b']", "['a', 'b', 'c']"),
            ("[\n  'a', # old\n]", "[\n  'a', # old\n  'c',\n]"),
            ("[\n  'a' # old\n]", "[\n  'a', # old\n  'c'\n]"),
            ("['a', # old\n]", "['a', # old\n'c',\n]"),
        ] {
            assert_eq!(edited(before, |list| append(list, "c".into())), after);
        }
    }

    #[test]
    fn removing_an_entry_keeps_every_comment() {
        let list = "[\n  'a', # one\n  'b',\n  # shelf\n  'c', # three\n]";
        for (before, at, after) in [
            ("['a', 'b', 'c']", 0, "['b', 'c']"),
            ("['a', 'b', 'c']", 1, "['a', 'c']"),
            ("['a', 'b', 'c']", 2, "['a', 'b']"),
            (list, 0, "[\n  # one\n  'b',\n  # shelf\n  'c', # three\n]"),
            (list, 1, "[\n  'a', # one\n  # shelf\n  'c', # three\n]"),
            (list, 2, "[\n  'a', # one\n  'b',\n  # shelf\n  # three\n]"),
        ] {
            assert_eq!(edited(before, |list| remove(list, at)), after);
        }
    }
}
