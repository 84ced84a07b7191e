//! Moving and exchanging names.

use super::durability::Subject;
use super::error::refuse_if;
use super::names::{check_name, count_subdirectory, entry_to_change, find, load_directory};
use super::{Fs, Result, load, load_to_change};
use crate::content::{Need, Txn};
use crate::format::{Entry, Ino, Inode, Kind, Timestamp};
use crate::meta::View;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

impl Fs {
    pub fn rename(
        &self,
        (from, old_name): (Ino, &[u8]),
        (to, new_name): (Ino, &[u8]),
        mode: RenameMode,
    ) -> Result<()> {
        check_name(new_name)?;
        self.change(Subject::Names, Need::Little, |txn| {
            let now = self.now();
            load_directory(txn.view(), from)?;
            load_directory(txn.view(), to)?;
            let source = find(txn.view(), from, old_name)?;
            let target = entry_to_change(txn.view(), to, new_name)?;
            refuse_if(
                mode == RenameMode::NoReplace && target.is_some(),
                libc::EEXIST,
            )?;
            refuse_if(
                mode == RenameMode::Exchange && target.is_none(),
                libc::ENOENT,
            )?;
            if target.is_some_and(|target| target.ino == source.ino) {
                return Ok(());
            }
            rehome(txn, source, to, now)?;

            match target {
                Some(target) if mode == RenameMode::Exchange => {
                    rehome(txn, target, from, now)?;
                    txn.put_entry(
                        from,
                        old_name,
                        Entry {
                            cookie: source.cookie,
                            ..target
                        },
                    );
                    alter(txn, from, now, |_, parent| {
                        count_subdirectory(parent, target.kind, 1)
                    })?;
                }
                _ => {
                    if let Some(target) = target {
                        self.drop_link(txn, target, source.kind.into(), now)?;
                    }
                    alter(txn, from, now, |txn, parent| {
                        txn.remove_entry(from, parent, old_name, source)
                    })?;
                }
            }
            alter(txn, to, now, |txn, parent| {
                count_subdirectory(parent, source.kind, 1);
                match target {
                    Some(target) => {
                        count_subdirectory(parent, target.kind, -1);
                        txn.put_entry(
                            to,
                            new_name,
                            Entry {
                                cookie: target.cookie,
                                ..source
                            },
                        );
                    }
                    None => txn.add_entry(to, parent, new_name, source.ino, source.kind),
                }
            })?;
            alter(txn, from, now, |_, parent| {
                count_subdirectory(parent, source.kind, -1)
            })
        })
    }
}

/// Changes a directory. Each change loads it anew, because the two of a rename may be the same.
fn alter(
    txn: &mut Txn<'_>,
    directory: Ino,
    now: Timestamp,
    change: impl FnOnce(&mut Txn<'_>, &mut Inode),
) -> Result<()> {
    let mut inode = load(txn.view(), directory)?;
    change(txn, &mut inode);
    inode.touch(now);
    txn.put_inode(directory, &inode);
    Ok(())
}

/// Notes in an entry's inode that it moves to `directory`, which must not lie beneath it.
fn rehome(txn: &mut Txn<'_>, entry: Entry, directory: Ino, now: Timestamp) -> Result<()> {
    let mut inode = load_to_change(txn.view(), entry.ino)?;
    if entry.kind == Kind::Directory && inode.parent != directory {
        refuse_if(lies_within(txn.view(), directory, entry.ino)?, libc::EINVAL)?;
    }
    inode.parent = directory;
    inode.changed = now;
    txn.put_inode(entry.ino, &inode);
    Ok(())
}

fn lies_within(view: View<'_>, mut directory: Ino, ancestor: Ino) -> Result<bool> {
    // No path is longer than there are inodes, unless the parents have gone round in a circle.
    for _ in 0..=view.inode_counts()?.now {
        if directory == ancestor || directory == Ino::ROOT {
            return Ok(directory == ancestor);
        }
        directory = load(view, directory)?.parent;
    }
    Err(super::FsError::Refused(libc::ELOOP))
}
