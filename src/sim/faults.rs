//! What can happen to one node.

use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};

use super::medium::SimDir;
use super::world::{Sabotage, World};

/// The CRC-32C polynomial itself. No CRC-32C notices if these bits are flipped.
pub(super) const INVISIBLE_TO_CRC: [u8; 5] = [0xf1, 0x76, 0xec, 0x05, 0x01];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    Deleted,
    Emptied,
    FileDeleted,
    Unmounted,
    /// An old copy of the node takes its place.
    Stale,
    /// Somebody's directory takes its place for a while.
    Foreign,
    Hung,
    ReadOnly,
    Flaky,
    FlippedBit,
    /// It takes seconds to fail, and goes on failing until the whole block around it is written.
    BadSector,
    Truncated,
    Zeroed,
    /// A file gets the contents of some other file, perhaps another node's.
    Swapped,
}

impl Fault {
    pub const ALL: [Self; 17] = [
        Self::Hung,
        Self::Deleted,
        Self::Deleted,
        Self::Emptied,
        Self::FileDeleted,
        Self::Unmounted,
        Self::Stale,
        Self::Foreign,
        Self::ReadOnly,
        Self::Flaky,
        Self::Flaky,
        Self::FlippedBit,
        Self::BadSector,
        Self::BadSector,
        Self::Truncated,
        Self::Zeroed,
        Self::Swapped,
    ];

    /// Whether one look at the nodes shows all the harm that it does.
    pub fn is_evident(self) -> bool {
        matches!(
            self,
            Self::Deleted
                | Self::Emptied
                | Self::FileDeleted
                | Self::Unmounted
                | Self::Foreign
                | Self::Hung
                | Self::ReadOnly
        )
    }

    /// `old_copy` is the node as it once was.
    pub fn strike(self, world: &mut World, drive: usize, old_copy: &SimDir) {
        if world.drives[drive].foreign {
            return;
        }
        let dir = world.drives[drive].dir;
        match self {
            Self::Unmounted => world.drives[drive].unmounted = true,
            Self::Hung => world.drives[drive].hung = true,
            Self::ReadOnly => world.drives[drive].read_only = true,
            Self::Flaky => {
                world.drives[drive].flakiness = [0.03, 0.2, 1.0][world.rng.random_range(0..3)]
            }
            Self::Deleted | Self::Emptied | Self::Foreign | Self::Stale => {
                if let Some(dir) = dir.map(|dir| &mut world.dirs[dir]) {
                    dir.names
                        .clone()
                        .keys()
                        .for_each(|name| assert!(dir.rename(name, None)));
                    dir.sync();
                }
                let mut theirs = SimDir::default();
                theirs.create("holiday.jpg");
                theirs.sync();
                world.drives[drive].foreign = self == Self::Foreign;
                world.drives[drive].dir = match self {
                    Self::Emptied => dir,
                    Self::Foreign => Some(world.add_dir(theirs)),
                    Self::Stale => Some(world.add_dir(old_copy.clone())),
                    _ => None,
                };
            }
            _ => drop(dir.and_then(|dir| self.strike_file(world, dir))),
        }
    }

    fn strike_file(self, world: &mut World, dir: usize) -> Option<()> {
        let World {
            rng,
            dirs,
            drives,
            sabotage,
            ..
        } = world;
        let donor = &dirs[drives.iter().filter_map(|drive| drive.dir).choose(rng)?];
        let (name, file) = dirs[dir]
            .names
            .iter()
            .filter(|(name, _)| {
                !["reserve", "scratch", "lock"]
                    .iter()
                    .any(|it| name.contains(it))
            })
            .choose(rng)?;
        let name = name.clone();
        let file = *file;
        let donated = donor
            .names
            .get(&name)
            .or_else(|| donor.names.values().choose(rng));
        let donated = donated
            .map(|file| donor.files[*file].cached.clone())
            .unwrap_or_default();
        log::debug!("that hits {name}");
        if self == Self::FileDeleted {
            dirs[dir].rename(&name, None);
            dirs[dir].sync();
            return Some(());
        }
        if self == Self::BadSector {
            let file = &mut dirs[dir].files[file];
            let block_bytes = *[4096, 4096, 16384].choose(rng)?;
            file.spoil(rng.random_range(0..file.cached.len().max(1)), block_bytes);
            return Some(());
        }
        dirs[dir].files[file].damage(|bytes| {
            let at = rng.random_range(0..bytes.len().max(1));
            let rest = bytes.iter_mut().skip(at);
            match self {
                _ if *sabotage == Some(Sabotage::EvadeChecksum) => rest
                    .zip(INVISIBLE_TO_CRC)
                    .for_each(|(byte, flip)| *byte ^= flip),
                Self::FlippedBit => rest
                    .take(1)
                    .for_each(|byte| *byte ^= 1 << rng.random_range(0..8)),
                Self::Zeroed => rest
                    .take(rng.random_range(1..10_000))
                    .for_each(|byte| *byte = 0),
                Self::Truncated => bytes.truncate(at),
                _ => *bytes = donated,
            }
        });
        Some(())
    }
}

/// Ends every fault that lasts, as opposed to the harm that faults have done.
pub(super) fn calm(world: &mut World) {
    for drive in &mut world.drives {
        if std::mem::take(&mut drive.foreign) {
            drive.dir = None;
        }
        drive.unmounted = false;
        drive.hung = false;
        drive.spin_up = Default::default();
        drive.read_only = false;
        drive.flakiness = 0.0;
        drive.outage = None;
    }
}
