//! Where a secret comes from, and opening an encrypted pool's master key with it.

use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant, SystemTime};

use rustix::process::{DumpableBehavior, set_dumpable_behavior};
use zeroize::Zeroizing;

use super::file::decode_text;
use super::{PoolSpec, random, terminal};
use crate::cipher::{Cipher, MasterKey, Secret, StretchError};
use crate::error::{Error, Result, fail};
use crate::format::{PoolId, Salt, StoredKey};
use crate::layout::Position;
use crate::membership::{Elected, OpenError};

pub(crate) const KEY_SETTINGS: [&str; 2] = ["key_file", "key_command"];
const MAX_SECRET_BYTES: usize = 1 << 20;
/// Long enough for a command that asks a person.
const SECRET_WITHIN: Duration = Duration::from_secs(120);
const CHECK_FOR_EXIT_EVERY: Duration = Duration::from_millis(5);

/// It has no `Debug` outside tests, because a command may have a secret in it.
#[derive(Clone, PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub(crate) enum KeySource {
    Terminal,
    File(PathBuf),
    /// For `/bin/sh`. It prints the secret.
    Command(String),
}

impl KeySource {
    /// What one of [`KEY_SETTINGS`] says. An empty one says nothing.
    pub fn from_setting(key: &str, value: &str) -> Option<Self> {
        match key {
            _ if value.trim().is_empty() => None,
            "key_file" => Some(Self::File(value.into())),
            _ => Some(Self::Command(value.into())),
        }
    }

    pub fn file_or_terminal(file: Option<PathBuf>) -> Self {
        file.map_or(Self::Terminal, Self::File)
    }

    /// A command is run in `directory`.
    fn read(&self, prompt: &str, directory: &Path) -> Result<Secret> {
        // A core dump would hold the keys.
        set_dumpable_behavior(DumpableBehavior::NotDumpable).map_err(io::Error::from)?;
        let bytes = match self {
            Self::Terminal => terminal::ask_without_echo(prompt)?,
            Self::File(path) => {
                let path_to_open = path.clone();
                read_in_time(move || std::fs::File::open(path_to_open))
                    .map_err(Error::on("read the key file", path))?
            }
            Self::Command(command) => run(command, directory)?,
        };
        match without_decoration(bytes) {
            secret if secret.0.is_empty() => fail!("{} is empty; give it a secret", self.name()),
            secret => Ok(secret),
        }
    }

    /// Reads a secret that is to be a new key. One that is typed is asked for twice.
    fn read_new(&self, directory: &Path) -> Result<Secret> {
        if *self == Self::Terminal && !io::stdin().is_terminal() {
            fail!("there is no terminal to ask for the new passphrase on; name a key file instead");
        }
        let secret = self.read("New passphrase: ", directory)?;
        if *self == Self::Terminal && self.read("The same again: ", directory)?.0 != secret.0 {
            fail!("the two passphrases differ, so nothing was changed; try again");
        }
        Ok(secret)
    }

    fn name(&self) -> String {
        match self {
            Self::Terminal => "the passphrase".into(),
            Self::File(path) => format!("the key file {}", path.display()),
            Self::Command(_) => "what key_command prints".into(),
        }
    }
}

/// Takes off what an editor or a shell adds to a passphrase: line endings, and a byte-order mark.
/// This is part of the format, since a secret that came out differently would open nothing.
fn without_decoration(bytes: Zeroizing<Vec<u8>>) -> Secret {
    let mut bytes = decode_text(&bytes).map_or(bytes, |text| text.into_bytes().into());
    while bytes.pop_if(|last| matches!(last, b'\n' | b'\r')).is_some() {}
    Secret(bytes)
}

/// A pipe or a drive may never answer, so another thread does the waiting.
fn read_in_time<R: Read>(
    open: impl FnOnce() -> io::Result<R> + Send + 'static,
) -> io::Result<Zeroizing<Vec<u8>>> {
    let read = move || {
        // It never grows, and so leaves no copy behind.
        let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_SECRET_BYTES + 64));
        (open()?.take(MAX_SECRET_BYTES as u64 + 1)).read_to_end(&mut bytes)?;
        match bytes.len() > MAX_SECRET_BYTES {
            true => Err(io::Error::other("it is longer than 1 MiB")),
            false => Ok(bytes),
        }
    };
    let (sender, result) = mpsc::channel();
    std::thread::Builder::new().spawn(move || drop(sender.send(read())))?;
    let result = result.recv_timeout(SECRET_WITHIN);
    result.unwrap_or(Err(io::ErrorKind::TimedOut.into()))
}

/// Neither the command nor its complaints are shown, since either may have the secret in it.
fn run(command: &str, directory: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let output = || {
        let deadline = Instant::now() + SECRET_WITHIN;
        let mut child = Command::new("/bin/sh")
            .args(["-c", command])
            .current_dir(directory)
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()?;
        let stdout = child.stdout.take();
        let printed = read_in_time(|| stdout.ok_or(io::ErrorKind::BrokenPipe.into()));
        while printed.is_ok() && child.try_wait()?.is_none() && Instant::now() < deadline {
            std::thread::sleep(CHECK_FOR_EXIT_EVERY);
        }
        child.kill()?;
        let status = child.wait()?;
        printed.and_then(|printed| match status.success() {
            true => Ok(printed),
            false => Err(io::Error::other(status.to_string())),
        })
    };
    output().or_else(|error| fail!("key_command failed ({error}); run it by hand to see why"))
}

/// An encrypted pool's master key, and the keys that it is wrapped in.
pub(crate) struct Keyring {
    pool: PoolId,
    master: MasterKey,
    pub keys: Vec<StoredKey>,
    /// The index of the one that opened it.
    pub used: usize,
    /// See [`Elected::last_commit`].
    pub(super) last_commit: Position,
}

impl Keyring {
    /// For a new pool.
    pub(super) fn generate(spec: &PoolSpec, pool: PoolId, source: &KeySource) -> Result<Self> {
        let mut keyring = Self {
            pool,
            master: MasterKey::new(random()?),
            keys: Vec::new(),
            used: 0,
            last_commit: Position::default(),
        };
        keyring.keys.push(keyring.new_key(spec, source)?);
        Ok(keyring)
    }

    /// Reads the keys from the nodes, and opens one. It holds no lock, since a person may take long.
    pub fn open(spec: &PoolSpec) -> Result<Self> {
        let Elected {
            pool,
            anchor,
            last_commit,
            ..
        } = spec.identify()?;
        let shape = anchor.shape;
        if !shape.is_encrypted() {
            return Err(OpenError::NotEncrypted.into());
        }
        let source = spec.key_source()?.unwrap_or(&KeySource::Terminal);
        if *source == KeySource::Terminal && !io::stdin().is_terminal() {
            fail!(
                "{} is encrypted, and there is no terminal to ask for its passphrase on; use --key-file, or set key_file or key_command",
                spec.path.display()
            );
        }
        let prompt = format!("Passphrase for {}: ", spec.path.display());
        let secret = source.read(&prompt, spec.directory())?;
        let (name, path) = (source.name(), spec.path.display());
        let (used, master) = match try_keys(pool, &secret, &shape.keys) {
            Trial::Opens(used, master) => (used, master),
            Trial::Wrong => fail!("{name} is not a key of {path}; try another"),
            Trial::Untried(id, why) => {
                fail!("{name} could not be tried on key {id} of {path}, because {why}")
            }
        };
        Ok(Self {
            pool,
            master,
            keys: shape.keys,
            used,
            last_commit,
        })
    }

    /// For one opening of the pool.
    pub(super) fn cipher(&self) -> Result<Cipher> {
        Ok(Cipher::new(self.pool, &self.master, Salt(random()?)))
    }

    /// Wraps the master key under the secret in `source`. The pool does not have the result yet.
    pub fn new_key(&self, spec: &PoolSpec, source: &KeySource) -> Result<StoredKey> {
        let directory = spec.directory().ancestors().find(|it| it.is_dir());
        let secret = source.read_new(directory.unwrap_or(Path::new("/")))?;
        // Otherwise removing one of the two would seem to shut out a secret that still works.
        let name = source.name();
        match try_keys(self.pool, &secret, &self.keys) {
            Trial::Opens(at, _) => {
                fail!("{name} is key {} already; choose another", self.keys[at].id)
            }
            // A key with an unsupported cost opens for no secret, so it cannot be a duplicate.
            Trial::Wrong | Trial::Untried(_, StretchError::UnsupportedCost) => {}
            Trial::Untried(id, why) => {
                fail!("{name} could not be compared with key {id}, because {why}")
            }
        }
        let wrapped = (self.master.wrap(self.pool, &secret, Salt(random()?)))
            .or_else(|why| fail!("{name} could not be made a key, because {why}"))?;
        let ids = self.keys.iter().map(|key| key.id.saturating_add(1));
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Ok(StoredKey {
            id: ids.max().unwrap_or(0),
            was_typed: *source == KeySource::Terminal,
            added_unix_seconds: since_1970.as_secs(),
            wrapped,
        })
    }

    /// A warning, unless the pool file names no key, or one that opens the pool without the key
    /// `removed`. Unattended mounts depend on that key. `spec` must be what opened this keyring.
    pub fn check_filed_key(&self, spec: &PoolSpec, removed: Option<u32>) -> Option<String> {
        let source = spec.filed_key.as_ref()?;
        let opens = match spec.given_key {
            None => Ok(Some(self.keys[self.used].id) != removed),
            Some(_) => self.is_opened_by(source, removed),
        };
        let path = spec.path.display();
        let (setting, cure) = match source {
            KeySource::Command(_) => ("key_command", "have the command print one of its keys"),
            _ => ("key_file", "put one of its keys in that file"),
        };
        match opens {
            Ok(true) => None,
            Ok(false) => Some(format!(
                "the {setting} in {path} does not open the pool now, so unattended mounts will fail; {cure}, or add that secret with `mendfs key add`"
            )),
            Err(why) => Some(format!(
                "the {setting} in {path} was not tried ({why}); run `mendfs check {path}` to see that unattended mounts can open the pool"
            )),
        }
    }

    /// Tries a `source` that the user has overridden. A command or a pipe might ask a person or
    /// never answer, so only a regular file is read.
    fn is_opened_by(&self, source: &KeySource, removed: Option<u32>) -> Result<bool> {
        let KeySource::File(path) = source.clone() else {
            fail!("the key was given in another way");
        };
        let bytes = read_in_time(move || match path.metadata()?.is_file() {
            true => std::fs::File::open(path),
            false => Err(io::Error::other("it is not a regular file")),
        });
        let secret = without_decoration(bytes.or_else(|error| fail!("{error}"))?);
        let mut remaining = self.keys.clone();
        remaining.retain(|key| Some(key.id) != removed);
        match try_keys(self.pool, &secret, &remaining) {
            Trial::Opens(..) => Ok(true),
            Trial::Wrong => Ok(false),
            Trial::Untried(_, why) => fail!("{why}"),
        }
    }
}

/// What came of trying a secret on some keys.
enum Trial {
    /// The secret opens the key at this index.
    Opens(usize, MasterKey),
    /// The secret was tried on every key, and opens none.
    Wrong,
    /// The secret opens none of the keys that it was tried on, but may be that of the key with this id.
    Untried(u32, StretchError),
}

fn try_keys(pool: PoolId, secret: &Secret, keys: &[StoredKey]) -> Trial {
    let mut trial = Trial::Wrong;
    for (at, key) in keys.iter().enumerate() {
        match MasterKey::unwrap(pool, secret, &key.wrapped) {
            Ok(Some(master)) => return Trial::Opens(at, master),
            Ok(None) => {}
            // A lack of memory is the failure to report, because the user can cure it.
            Err(_) if matches!(trial, Trial::Untried(_, StretchError::OutOfMemory { .. })) => {}
            Err(why) => trial = Trial::Untried(key.id, why),
        }
    }
    trial
}

#[cfg(test)]
mod tests {
    use super::*;

    fn secret(bytes: &[u8]) -> Vec<u8> {
        without_decoration(bytes.to_vec().into()).0.to_vec()
    }

    #[test]
    fn a_passphrase_is_the_same_however_an_editor_saved_it() {
        let typed = " pä ss\t";
        let marked = format!("\u{feff}{typed}\r\n");
        let utf16: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for ending in ["", "\n", "\r\n", "\r", "\n\n"] {
            assert_eq!(
                secret(format!("{typed}{ending}").as_bytes()),
                typed.as_bytes()
            );
        }
        assert_eq!(secret(marked.as_bytes()), typed.as_bytes());
        assert_eq!(secret(&utf16), typed.as_bytes());
    }

    #[test]
    fn a_key_that_cannot_be_tried_neither_hides_the_others_nor_makes_a_secret_wrong() {
        let pool = PoolId([1; 16]);
        let secrets = ["zero", "one"].map(|text| Secret(Vec::from(text).into()));
        let master = MasterKey::new([5; 32]);
        let mut keys = [0, 1].map(|id| StoredKey {
            id,
            was_typed: false,
            added_unix_seconds: 0,
            wrapped: (master.wrap(pool, &secrets[id as usize], Salt([3; 16]))).unwrap(),
        });
        keys[0].wrapped.stretching.passes = u32::MAX;
        let trials = secrets.map(|secret| try_keys(pool, &secret, &keys));
        assert!(matches!(trials, [Trial::Untried(0, _), Trial::Opens(1, _)]));
    }

    #[test]
    fn all_of_a_binary_key_counts() {
        assert_eq!(secret(b"\xff\0\n\x80 "), b"\xff\0\n\x80 ");
    }
}
