//! Copies files out of a pool, without the kernel and without writing to the pool.
//!
//! Everything is made inside directories that this run has just created, and that stay private to
//! the end. So no name on the way can be a link, whatever the pool's metadata says.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use rustix::fs::{AtFlags, CWD, FileType, Mode, Timespec, Timestamps, XattrFlags};
use serde::Serialize;

use crate::content::Extents;
use crate::error::{Error, Result, fail};
use crate::format::{Ino, Inode, Kind, Timestamp};
use crate::fs::{Fs, MAX_NAME_BYTES};

/// Ends the name of a file of which only a part could be read.
const PARTIAL_SUFFIX: &str = ".mendfs-partial";
const READ_BYTES: u64 = 1 << 20;
/// After a failed read, the stretch is tried again in parts of this size.
const SALVAGE_BYTES: u64 = 16 << 10;
const RUNS_AT_A_TIME: usize = 1024;
/// The modes that things have until they are complete, and get their own.
const PRIVATE_DIRECTORY: u32 = 0o700;
const PRIVATE_FILE: u32 = 0o600;
const MODE_BITS: u32 = 0o7777;
const SET_ID_BITS: u32 = 0o6000;

#[derive(Debug, Default, Serialize)]
pub(crate) struct Extracted {
    /// Names of all kinds but directories, recovered whole.
    pub files: u64,
    pub directories: u64,
    pub bytes: u64,
    pub lost: Vec<Loss>,
    /// Whole, but without some owner, mode, time or xattr that the destination would not take.
    pub attributes_not_kept: Vec<Loss>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Loss {
    /// From the root of the pool.
    pub path: String,
    pub reason: String,
    /// Where the readable part is, with zeros for the rest.
    pub partial: Option<String>,
}

/// Copies `paths`, or everything, to the same paths beneath `into`, which must be new or empty.
/// `progress` is told the bytes copied so far.
pub(crate) fn extract(
    fs: &Fs,
    paths: &[PathBuf],
    into: &Path,
    progress: &mut dyn FnMut(u64),
) -> Result<Extracted> {
    let mut wanted = paths
        .iter()
        .map(|path| look_up(fs, path))
        .collect::<Result<Vec<_>>>()?;
    wanted.sort();
    wanted.dedup_by(|later, earlier| later.starts_with(earlier));
    if paths.is_empty() {
        wanted.push(Vec::new());
    }
    let destination = claim_destination(into)?;

    let mut run = Extraction {
        fs,
        into,
        progress,
        report: Extracted::default(),
        directories: BTreeMap::from([(PathBuf::new(), Ino::ROOT)]),
        first_names: BTreeMap::new(),
        staging: into.join(format!("{}{PARTIAL_SUFFIX}", std::process::id())),
    };
    let mut ancestors = BTreeSet::new();
    for chain in wanted {
        for (path, ino) in chain
            .iter()
            .filter(|step| ancestors.insert((*step).clone()))
        {
            run.copy(path, *ino)?;
        }
        let (path, top) = chain.last().cloned().unwrap_or((PathBuf::new(), Ino::ROOT));
        let mut outcome = Ok(());
        fs.walk(top, &path, |path, entry| match entry {
            _ if outcome.is_err() => {}
            Ok(entry) => outcome = run.copy(path, entry.ino),
            Err(error) => run.lose(path, format!("it cannot be listed in full: {error}"), None),
        });
        outcome?;
    }
    // Children first, since a parent's mode may shut us out.
    for (path, ino) in std::mem::take(&mut run.directories).into_iter().rev() {
        match fs.stat(ino) {
            Ok(stat) => run.keep_attributes(&path, ino, &stat.inode),
            Err(error) => run.lose(&path, error.to_string(), None),
        }
    }
    rustix::fs::syncfs(destination).map_err(|error| Error::on("sync", into)(error.into()))?;
    Ok(run.report)
}

/// Creates `into` if need be, and shuts others out of it. Refuses one that is used or not ours.
fn claim_destination(into: &Path) -> Result<File> {
    let found = fs::metadata(into).ok();
    fs::create_dir_all(into).map_err(Error::on("create", into))?;
    let is_used = |entry: io::Result<fs::DirEntry>| {
        !entry.is_ok_and(|entry| entry.file_name() == "lost+found")
    };
    if fs::read_dir(into)
        .map_err(Error::on("list", into))?
        .any(is_used)
    {
        fail!(
            "{} is not empty, and extract overwrites nothing; choose a new or empty directory",
            into.display()
        );
    }
    // Its owner could put links in our way.
    if found.is_some_and(|found| found.uid() != rustix::process::geteuid().as_raw()) {
        fail!(
            "{} belongs to another user; give a new directory, or one of your own",
            into.display()
        );
    }
    // Not every filesystem has modes.
    drop(fs::set_permissions(
        into,
        Permissions::from_mode(PRIVATE_DIRECTORY),
    ));
    File::open(into).map_err(Error::on("open", into))
}

/// The path and inode of each step from the root to `path`.
fn look_up(fs: &Fs, path: &Path) -> Result<Vec<(PathBuf, Ino)>> {
    let mut chain = Vec::new();
    let mut at = PathBuf::new();
    let mut ino = Ino::ROOT;
    for component in path
        .components()
        .filter(|part| !matches!(part, Component::RootDir | Component::CurDir))
    {
        let found = match component {
            Component::Normal(name) => fs.resolve(ino, name.as_bytes())?,
            _ => None,
        };
        let Some(found) = found else {
            fail!(
                "the pool has no {}; give a path from the root of the pool, without links or `..`",
                path.display()
            );
        };
        at.push(component);
        ino = found;
        chain.push((at.clone(), ino));
    }
    Ok(chain)
}

struct Extraction<'a> {
    fs: &'a Fs,
    into: &'a Path,
    progress: &'a mut dyn FnMut(u64),
    report: Extracted,
    /// Those that this run has made. Nothing is put anywhere else.
    directories: BTreeMap<PathBuf, Ino>,
    /// Where each inode with several names was put.
    first_names: BTreeMap<Ino, PathBuf>,
    /// A file is written here, and gets its name once it is known to be whole.
    staging: PathBuf,
}

impl Extraction<'_> {
    fn lose(&mut self, path: &Path, reason: String, partial: Option<&Path>) {
        self.report.lost.push(Loss::new(path, reason, partial));
    }

    /// Fails only if the destination can take no more. Anything else costs just this one name.
    fn copy(&mut self, path: &Path, ino: Ino) -> Result<()> {
        match self.try_copy(path, ino) {
            Ok(()) => {}
            Err(Error::Io(error))
                if crate::node::is_full(&error)
                    || error.kind() == ErrorKind::ReadOnlyFilesystem =>
            {
                drop(fs::remove_file(&self.staging));
                fail!(
                    "cannot write {} ({error}); make room, or extract fewer paths",
                    self.into.join(path).display()
                );
            }
            Err(error) => {
                drop(fs::remove_file(&self.staging));
                self.lose(path, error.to_string(), None);
            }
        }
        Ok(())
    }

    fn try_copy(&mut self, path: &Path, ino: Ino) -> Result<()> {
        if !path
            .parent()
            .is_some_and(|parent| self.directories.contains_key(parent))
        {
            fail!("its directory could not be made");
        }
        let inode = self.fs.stat(ino)?.inode;
        let out = self.into.join(path);
        if let Some(first) = self.first_names.get(&ino)
            && fs::hard_link(first, &out).is_ok()
        {
            self.report.files += 1;
            return Ok(());
        }
        let special = |kind| {
            rustix::fs::mknodat(CWD, &out, kind, Mode::RUSR, inode.device.into())
                .map_err(io::Error::from)
        };
        match inode.kind {
            Kind::Directory => {
                match DirBuilder::new().mode(PRIVATE_DIRECTORY).create(&out) {
                    // The one directory that the destination may have had already.
                    Err(_)
                        if path == Path::new("lost+found")
                            && out.symlink_metadata().is_ok_and(|there| there.is_dir()) => {}
                    made => made?,
                }
                self.directories.insert(path.to_owned(), ino);
                self.report.directories += 1;
                return Ok(());
            }
            Kind::File => {
                let unreadable = self.stage_contents(ino, inode.size)?;
                if unreadable > 0 {
                    let partial = partial_name(&out);
                    self.publish(&partial)?;
                    self.lose(
                        path,
                        format!("{unreadable} of its {} bytes cannot be read", inode.size),
                        Some(&partial),
                    );
                    return Ok(());
                }
                self.publish(&out)?;
            }
            Kind::Symlink => {
                std::os::unix::fs::symlink(OsStr::from_bytes(&self.fs.link_target(ino)?), &out)?
            }
            Kind::Fifo => special(FileType::Fifo)?,
            Kind::Socket => special(FileType::Socket)?,
            Kind::CharDevice => special(FileType::CharacterDevice)?,
            Kind::BlockDevice => special(FileType::BlockDevice)?,
        }
        self.keep_attributes(path, ino, &inode);
        self.report.files += 1;
        if inode.links > 1 {
            self.first_names.insert(ino, out);
        }
        Ok(())
    }

    /// Writes a file's extents, which leaves its holes. Returns how many bytes could not be read.
    fn stage_contents(&mut self, ino: Ino, size: u64) -> Result<u64> {
        let file = File::options()
            .write(true)
            .create_new(true)
            .mode(PRIVATE_FILE)
            .open(&self.staging)?;
        let mut at = 0;
        let mut unreadable = 0;
        loop {
            let runs = self
                .fs
                .meta
                .read(|view| Extents(view).runs(ino, at..size, RUNS_AT_A_TIME))?;
            let Some(end) = runs
                .last()
                .map(|last| last.range().end)
                .filter(|end| *end > at)
            else {
                break;
            };
            for piece in runs.iter().filter_map(|run| run.written()) {
                unreadable +=
                    self.copy_range(ino, &file, piece.offset..piece.end().min(size), READ_BYTES)?;
            }
            at = end;
        }
        file.set_len(size)?;
        Ok(unreadable)
    }

    fn copy_range(
        &mut self,
        ino: Ino,
        file: &File,
        range: std::ops::Range<u64>,
        step: u64,
    ) -> Result<u64> {
        let mut unreadable = 0;
        for offset in range.clone().step_by(step as usize) {
            let len = step.min(range.end - offset);
            match self.fs.read(ino, offset, len as usize) {
                Ok(bytes) => {
                    file.write_all_at(&bytes, offset)?;
                    self.report.bytes += len;
                    (self.progress)(self.report.bytes);
                }
                Err(_) if len > SALVAGE_BYTES => {
                    unreadable += self.copy_range(ino, file, offset..offset + len, SALVAGE_BYTES)?
                }
                Err(_) => unreadable += len,
            }
        }
        Ok(unreadable)
    }

    fn publish(&self, name: &Path) -> io::Result<()> {
        // As on a destination that ignores case.
        if name.symlink_metadata().is_ok() {
            return Err(ErrorKind::AlreadyExists.into());
        }
        fs::rename(&self.staging, name)
    }

    /// In this order, because a change of owner clears set-id bits and capabilities.
    fn keep_attributes(&mut self, path: &Path, ino: Ino, inode: &Inode) {
        let out = self.into.join(path);
        let mut failures = Vec::new();
        let mut note = |what: &str, result: io::Result<()>| {
            failures.extend(result.err().map(|error| format!("{what}: {error}")))
        };
        let owned = std::os::unix::fs::lchown(&out, Some(inode.uid), Some(inode.gid));
        // A set-id program must not come to run as whoever extracted it.
        let allowed = if owned.is_ok() {
            MODE_BITS
        } else {
            MODE_BITS & !SET_ID_BITS
        };
        let mode = u32::from(inode.mode) & allowed;
        note("owner", owned);
        match self.fs.meta.read(|view| view.xattrs(ino)) {
            Ok(xattrs) => xattrs.iter().for_each(|(name, value)| {
                let set = rustix::fs::lsetxattr(&out, &name[..], value, XattrFlags::empty());
                note(&String::from_utf8_lossy(name), set.map_err(Into::into));
            }),
            Err(error) => note("xattrs", Err(io::Error::other(error))),
        }
        if inode.kind != Kind::Symlink {
            note(
                "mode",
                fs::set_permissions(&out, Permissions::from_mode(mode)),
            );
        }
        let time = |time: Timestamp| Timespec {
            tv_sec: time.seconds,
            tv_nsec: time.nanos.into(),
        };
        let times = Timestamps {
            last_access: time(inode.accessed),
            last_modification: time(inode.modified),
        };
        note(
            "times",
            rustix::fs::utimensat(CWD, &out, &times, AtFlags::SYMLINK_NOFOLLOW).map_err(Into::into),
        );
        if !failures.is_empty() {
            self.report
                .attributes_not_kept
                .push(Loss::new(path, failures.join("; "), None));
        }
    }
}

impl Loss {
    fn new(path: &Path, reason: String, partial: Option<&Path>) -> Self {
        Self {
            path: Path::new("/").join(path).display().to_string(),
            reason,
            partial: partial.map(|partial| partial.display().to_string()),
        }
    }
}

fn partial_name(path: &Path) -> PathBuf {
    let name = path.file_name().unwrap_or_default().as_bytes();
    let kept = &name[..name.len().min(MAX_NAME_BYTES - PARTIAL_SUFFIX.len())];
    path.with_file_name(OsStr::from_bytes(
        &[kept, PARTIAL_SUFFIX.as_bytes()].concat(),
    ))
}
