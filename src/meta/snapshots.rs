//! The list of snapshots: taking one, deleting one, and making an inode's keys those of one.

use super::{Leftover, Result, Txn, View, decode};
use crate::format::keys::{Key, Part, Space};
use crate::format::{
    DecodeError, Generation, Generations, Ino, Inode, Kind, Origin, Snapshot, Timestamp,
};

/// Each snapshot's root has a mode of its own.
const DIRECTORY_MODE: u16 = 0o555;

/// What every change needs to know about the snapshots, kept in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Timeline {
    generations: Generations,
    newest: Option<Taken>,
    newest_deleted: Option<Taken>,
}

/// What a change needs to know of one snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Taken {
    pub generation: Generation,
    pub last_inode: Ino,
}

impl Timeline {
    pub(super) fn load(view: View<'_>) -> Result<Self> {
        let Some(generations) = view.get(&Key::new(Space::Generations))? else {
            return Ok(Self::default());
        };
        let last = |space| view.last_snapshot(space, Generation(u64::MAX));
        Ok(Self {
            generations,
            newest: last(Space::Snapshot)?,
            newest_deleted: last(Space::DeletedSnapshot)?,
        })
    }

    /// The generation of the last snapshot that was taken.
    pub fn taken(&self) -> Generation {
        self.generations.taken
    }

    pub fn newest(&self) -> Option<Generation> {
        self.newest.map(|it| it.generation)
    }

    /// The snapshot that keys are saved for. A deleted one counts until its layers are gone, since they
    /// may have what an earlier one saw.
    pub(super) fn newest_with_layers(&self) -> Option<Taken> {
        let both = [self.newest, self.newest_deleted].into_iter().flatten();
        both.max_by_key(|it| it.generation)
    }

    pub fn restoring(&self) -> Option<Generation> {
        self.generations.restoring
    }

    pub fn has_deleted(&self) -> bool {
        self.newest_deleted.is_some()
    }

    pub fn has_changed_since(&self, generation: Generation) -> bool {
        self.generations.changed_after >= generation
    }
}

fn key_of(space: Space, generation: Generation) -> Key {
    Key::new(space).number(generation.0)
}

impl View<'_> {
    pub fn snapshot(self, generation: Generation) -> Result<Option<Snapshot>> {
        self.get(&key_of(Space::Snapshot, generation))
    }

    pub fn snapshot_named(self, name: &str) -> Result<Option<Generation>> {
        let entry = self.entry(Ino::SNAPSHOTS, name.as_bytes())?;
        Ok(entry.and_then(|entry| entry.ino.snapshot()))
    }

    /// Oldest first.
    pub fn snapshots(self) -> Result<Vec<(Generation, Snapshot)>> {
        let prefix = Key::new(Space::Snapshot);
        let mut snapshots = Vec::new();
        self.for_each(&prefix, |key, value| {
            let [generation] = prefix.numbers_in(key)?;
            snapshots.push((Generation(generation), decode(value)?));
            Ok(())
        })?;
        Ok(snapshots)
    }

    /// The last snapshot before `generation` that has not been deleted.
    pub fn snapshot_before(self, generation: Generation) -> Result<Option<Taken>> {
        self.last_snapshot(Space::Snapshot, generation)
    }

    pub fn snapshot_after(self, generation: Generation) -> Result<Option<Generation>> {
        let found = self.first_number(&Key::new(Space::Snapshot), generation.next().0)?;
        Ok(found.map(Generation))
    }

    pub fn oldest_deleted_snapshot(self) -> Result<Option<Generation>> {
        let found = self.first_number(&Key::new(Space::DeletedSnapshot), 0)?;
        Ok(found.map(Generation))
    }

    pub(super) fn is_listed(self, generation: Generation) -> Result<bool> {
        let has = |space| self.get_bytes(&key_of(space, generation));
        Ok(has(Space::Snapshot)?.is_some() || has(Space::DeletedSnapshot)?.is_some())
    }

    fn last_snapshot(self, space: Space, before: Generation) -> Result<Option<Taken>> {
        let prefix = Key::new(space);
        let Some((key, value)) = self.last(&prefix, &key_of(space, before))? else {
            return Ok(None);
        };
        let [generation] = prefix.numbers_in(&key)?;
        Ok(Some(Taken {
            generation: Generation(generation),
            last_inode: decode::<Snapshot>(&value)?.last_inode,
        }))
    }

    /// The first inode from `from` on that has a layer, or is younger than a snapshot. Says too whether it
    /// may differ from what that snapshot has of it.
    pub fn next_changed_inode(
        self,
        snapshot: Generation,
        from: Ino,
    ) -> Result<Option<(Ino, bool)>> {
        let last = self.snapshot(snapshot)?.ok_or(DAMAGED)?.last_inode;
        let with_layer = self.first_number(&Key::new(Space::Saved), from.0)?.map(Ino);
        if let Some(ino) = with_layer.filter(|ino| *ino <= last && ino.can_change()) {
            let differs = self.layers(ino, snapshot).next().transpose()?.is_some();
            return Ok(Some((ino, differs)));
        }
        let younger = from.0.max(last.0.saturating_add(1));
        let found = self
            .first_number(&Key::new(Space::Inode), younger)?
            .map(Ino);
        Ok(found.filter(|ino| ino.can_change()).map(|ino| (ino, true)))
    }
}

const DAMAGED: DecodeError = DecodeError::Damaged("list of snapshots");

impl Txn<'_> {
    /// `name` must be free, and the generations must not have run out.
    pub fn add_snapshot(&mut self, name: &str, now: Timestamp, origin: Origin) -> Result<Snapshot> {
        let view = self.view();
        let generation = view.timeline().taken().next();
        let snapshot = Snapshot {
            name: name.into(),
            created: now,
            origin,
            last_inode: Ino(view.inode_counts()?.ever),
        };
        let owner = view.inode(Ino::ROOT)?.ok_or(DAMAGED)?;
        let new = || Inode::new(Kind::Directory, DIRECTORY_MODE, owner.uid, owner.gid, now);
        let mut directory = view.inode(Ino::SNAPSHOTS)?.unwrap_or_else(new);

        let root = Ino::ROOT.in_snapshot(generation);
        let name = name.as_bytes();
        self.add_entry(Ino::SNAPSHOTS, &mut directory, name, root, Kind::Directory);
        self.put_snapshots_directory(directory, now);
        self.put(key_of(Space::Snapshot, generation), &snapshot);
        self.change_generations(|generations| generations.taken = generation)?;
        Ok(snapshot)
    }

    /// Hides a snapshot at once. Its layers stay until [`Txn::forget_snapshot`].
    pub fn delete_snapshot(&mut self, generation: Generation, now: Timestamp) -> Result<Snapshot> {
        let view = self.view();
        let snapshot = view.snapshot(generation)?.ok_or(DAMAGED)?;
        let name = snapshot.name.as_bytes();
        let entry = view.entry(Ino::SNAPSHOTS, name)?.ok_or(DAMAGED)?;
        let mut directory = view.inode(Ino::SNAPSHOTS)?.ok_or(DAMAGED)?;

        self.remove_entry(Ino::SNAPSHOTS, &mut directory, name, entry);
        self.put_snapshots_directory(directory, now);
        self.delete(key_of(Space::Snapshot, generation));
        self.put(key_of(Space::DeletedSnapshot, generation), &snapshot);
        self.reload_timeline().map(|()| snapshot)
    }

    /// For a deleted snapshot that has no layer left.
    pub fn forget_snapshot(&mut self, generation: Generation) -> Result<()> {
        self.delete(key_of(Space::DeletedSnapshot, generation));
        self.reload_timeline()
    }

    /// Records that the live tree differs from every snapshot so far.
    pub fn note_change(&mut self) -> Result<()> {
        let timeline = *self.view().timeline();
        match timeline.has_changed_since(timeline.taken()) {
            true => Ok(()),
            false => self.change_generations(|it| it.changed_after = it.taken),
        }
    }

    pub fn set_restoring(&mut self, generation: Option<Generation>) -> Result<()> {
        self.change_generations(|generations| generations.restoring = generation)
    }

    /// Makes about `limit` of an inode's keys, from `from` on, those that a snapshot has. Leaves its
    /// extents alone. Returns how many it looked at, and where to go on unless that was all.
    pub fn restore_keys(
        &mut self,
        (generation, ino): (Generation, Ino),
        from: &Key,
        limit: usize,
    ) -> Result<(usize, Option<Key>)> {
        let until = Key::of(Part::Extent);
        let view = self.view();
        let merged = view.merge_versions(ino.in_snapshot(generation), from, &until, limit)?;
        let count = merged.values.len();
        for (part, wanted) in merged.values {
            let key = Key::inode(ino).bytes(&part);
            let live = self.view().get_bytes(&key)?;
            if live == wanted {
                continue;
            }
            if *part == *Key::of(Part::Attributes) {
                let inode: Option<Inode> = wanted.as_deref().map(decode).transpose()?;
                self.count_inodes(i64::from(wanted.is_some()) - i64::from(live.is_some()))?;
                let is_leftover = inode.is_some_and(|it| it.links == 0 || it.trimming);
                self.set_leftover(
                    ino,
                    if is_leftover {
                        Leftover::Yes
                    } else {
                        Leftover::No
                    },
                );
            }
            match wanted {
                Some(value) => self.put_bytes(key, value),
                None => self.delete(key),
            }
        }
        Ok((count, Some(merged.reached).filter(|key| *key < until)))
    }

    fn put_snapshots_directory(&mut self, mut directory: Inode, now: Timestamp) {
        directory.links = u32::try_from(directory.size).map_or(1, |it| it.saturating_add(2));
        directory.touch(now);
        self.put_inode(Ino::SNAPSHOTS, &directory);
    }

    fn change_generations(&mut self, change: impl FnOnce(&mut Generations)) -> Result<()> {
        let mut generations = self.view().timeline().generations;
        change(&mut generations);
        self.put(Key::new(Space::Generations), &generations);
        self.reload_timeline()
    }
}
