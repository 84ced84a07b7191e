//! Reading directories.
//!
//! Entries come in the order of their creation. A listing ends at the entry that was newest when it
//! began: otherwise a program that makes a name for each one it reads would never reach the end.

use std::collections::HashMap;

use super::error::refuse_if;
use super::{Fs, Result, load};
use crate::format::{Entry, Ino, Kind};

/// A listing's first two positions are `.` and `..`.
const DOTS: u64 = 2;

/// One open directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct ListingId(pub u64);

#[derive(Default)]
pub(super) struct Listings {
    opened: u64,
    /// The cookie at which each ends, once it has been read from.
    ends: HashMap<ListingId, u64>,
}

pub(crate) struct Listed {
    pub name: Vec<u8>,
    pub ino: Ino,
    pub kind: Kind,
    /// Where to go on from after this entry.
    pub position: u64,
}

impl Fs {
    pub fn open_listing(&self) -> ListingId {
        let mut listings = self.listings.lock();
        listings.opened += 1;
        ListingId(listings.opened)
    }

    pub fn close_listing(&self, listing: ListingId) {
        self.listings.lock().ends.remove(&listing);
    }

    /// Up to `limit` entries from `position` on, which is 0 or that of an earlier entry. A name that
    /// is there throughout a listing appears in it exactly once. Position 0 begins it anew.
    pub fn list(
        &self,
        directory: Ino,
        listing: ListingId,
        position: u64,
        limit: usize,
    ) -> Result<Vec<Listed>> {
        let (inode, entries) = self.meta.read(|view| -> Result<_> {
            let inode = load(view, directory)?;
            refuse_if(inode.kind != Kind::Directory, libc::ENOTDIR)?;
            Ok((
                inode,
                view.entries(directory, position.saturating_sub(DOTS), limit)?,
            ))
        })?;
        self.note_access(directory, &inode);
        if position == 0 {
            self.close_listing(listing);
        }
        let end = *self
            .listings
            .lock()
            .ends
            .entry(listing)
            .or_insert(inode.last_cookie);

        let dots = [(".", directory, 1), ("..", inode.parent, DOTS)]
            .into_iter()
            .filter(|(.., at)| *at > position);
        let dots = dots.map(|(name, ino, position)| Listed {
            name: name.into(),
            ino,
            kind: Kind::Directory,
            position,
        });
        let entries = entries
            .into_iter()
            .take_while(|(_, entry)| entry.cookie <= end);
        let entries = entries.map(|(name, Entry { ino, kind, cookie })| Listed {
            name,
            ino,
            kind,
            position: cookie.saturating_add(DOTS),
        });
        Ok(dots.chain(entries).take(limit).collect())
    }
}
