//! `mendfs key`

use std::io::Write;
use std::path::PathBuf;

use serde::Serialize;

use super::output::{BOLD, WARNING, paint, printable};
use super::target::Target;
use super::{Exit, output};
use crate::daemon::Request;
use crate::error::{Result, fail};
use crate::format::StoredKey;
use crate::log::ShapeError;
use crate::pool::{KeySource, Keyring, PoolSpec};

/// Add, remove and list the keys of an encrypted pool
///
/// A key is a passphrase or a key file, and any one opens the pool. Changing them rewrites no data.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  mendfs key add pool                                   # asks for a passphrase, and then a new one
  mendfs key add pool --key-file old --new-key-file new
  mendfs key remove pool --key-file old                 # the key that is given
  mendfs key remove pool 0                              # by number, with any key")]
pub(super) struct Key {
    #[command(subcommand)]
    action: Action,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a key. That takes one that the pool has
    Add {
        #[command(flatten)]
        target: Target,
        /// The key to add [default: ask for a passphrase]
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
    },
    /// Remove a key, unless it is the last. Warns if the pool file's key no longer opens the pool
    Remove {
        #[command(flatten)]
        target: Target,
        /// Its number in the list [default: the key that is given or typed]
        id: Option<u32>,
    },
    /// Show the keys. That takes none
    List {
        #[command(flatten)]
        target: Target,
    },
}

#[derive(Serialize)]
struct Report {
    /// All of them, or the one that was added or removed.
    keys: Vec<ListedKey>,
}

#[derive(Serialize)]
struct ListedKey {
    id: u32,
    /// How it was given when it was added.
    kind: &'static str,
    added_unix_seconds: u64,
}

impl From<&StoredKey> for ListedKey {
    fn from(key: &StoredKey) -> Self {
        Self {
            id: key.id,
            kind: if key.was_typed { "passphrase" } else { "file" },
            added_unix_seconds: key.added_unix_seconds,
        }
    }
}

impl Key {
    pub fn run(self) -> Result<Exit> {
        let (keys, done) = match self.action {
            Action::Add {
                target,
                new_key_file,
            } => (vec![add(&target, new_key_file)?], Some("Added")),
            Action::Remove { target, id } => (vec![remove(&target, id)?], Some("Removed")),
            Action::List { target } => (list(&target.load()?)?, None),
        };
        let keys: Vec<_> = keys.iter().map(ListedKey::from).collect();
        match done {
            _ if self.json => output::print_json(&Report { keys }),
            Some(done) => output::print(&format!("{done} key {}.\n", keys[0].id)),
            None => output::print(&table(&keys)),
        }?;
        Ok(Exit::Fine)
    }
}

fn list(spec: &PoolSpec) -> Result<Vec<StoredKey>> {
    match spec.identify()?.anchor.shape {
        shape if shape.is_encrypted() => Ok(shape.keys),
        _ => fail!(
            "{} is not encrypted, and cannot become so; copy its files to a pool made with `mendfs init --encrypt`",
            spec.path.display()
        ),
    }
}

/// Only the wrapped key leaves this process.
fn add(target: &Target, file: Option<PathBuf>) -> Result<StoredKey> {
    let spec = target.load()?;
    list(&spec)?;
    let key = Keyring::open(&spec)?.new_key(&spec, &KeySource::file_or_terminal(file))?;
    target.without_key().ask(&Request::AddKey(key.clone()))?;
    Ok(key)
}

fn remove(target: &Target, id: Option<u32>) -> Result<StoredKey> {
    let mut spec = target.load()?;
    if list(&spec)?.len() == 1 {
        return Err(ShapeError::LastKey.into());
    }
    if id.is_none() {
        // The pool file's key is what unattended mounts need, so it is never taken to be meant.
        spec.given_key.get_or_insert(KeySource::Terminal);
    }
    let keyring = Keyring::open(&spec)?;
    let id = id.unwrap_or(keyring.keys[keyring.used].id);
    let Some(key) = keyring.keys.iter().find(|key| key.id == id) else {
        fail!("there is no key {id}; see `mendfs key list`");
    };
    target.without_key().ask(&Request::RemoveKey(key.clone()))?;
    // This is no refusal, because a script that rotates keys may rewrite the key file next.
    warn_of_filed_key(&keyring, &spec, Some(id));
    Ok(key.clone())
}

/// Says so if the pool file's key may not open the pool. Standard output is kept for the result.
pub(super) fn warn_of_filed_key(keyring: &Keyring, spec: &PoolSpec, removed: Option<u32>) {
    if let Some(warning) = keyring.check_filed_key(spec, removed) {
        let label = paint(WARNING, "Warning:");
        let _ = writeln!(anstream::stderr(), "{label} {}", printable(&warning));
    }
}

fn table(keys: &[ListedKey]) -> String {
    let row = |key: &ListedKey| {
        let added = output::date(key.added_unix_seconds);
        format!("{:>3} {added} {}\n", key.id, key.kind)
    };
    paint(BOLD, format!("KEY {:<20} KIND", "ADDED"))
        + "\n"
        + &String::from_iter(keys.iter().map(row))
}
