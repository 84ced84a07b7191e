//! Gets the bytes of pieces out of the log, and unpacks those that are in frames.

use std::num::NonZeroUsize;
use std::sync::Arc;

use lru::LruCache;
use parking_lot::Mutex;

use super::{Content, Piece};
use crate::format::{Extent, FramePart, frame};
use crate::log::{LogError, Thread};

/// At most 8 MiB.
const CACHED_FRAMES: NonZeroUsize = NonZeroUsize::new(if cfg!(test) { 1 } else { 64 }).unwrap();

/// Frames of which only a part was wanted, unpacked. The rest is likely to be wanted next. An extent
/// never gets other bytes, so nothing here can be out of date.
pub(super) struct FrameCache(Mutex<LruCache<Extent, Arc<Vec<u8>>>>);

impl Default for FrameCache {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(CACHED_FRAMES)))
    }
}

/// A piece that could not be read, and why.
pub(crate) type Unread = (Piece, LogError);

impl Content {
    /// Copies `pieces` into `out`, which stands for their file from `offset` on.
    pub fn read(
        &self,
        thread: Thread<'_>,
        pieces: &[Piece],
        offset: u64,
        out: &mut [u8],
    ) -> Result<(), Unread> {
        let are_frames_in_a_row = |one: &Piece, next: &Piece| {
            let [one, next] = [one.source, next.source];
            let geometry = || self.log.geometry(one.extent.segment());
            one.part.and(next.part).is_some() && geometry().join(one.extent, next.extent).is_some()
        };
        pieces.chunk_by(are_frames_in_a_row).try_for_each(|run| {
            let first = run[0];
            let read = match first.source.part {
                None => {
                    (self.log).read_into(thread, first.source.extent, place(&first, offset, out))
                }
                Some(_) => self.read_frames(thread, run, offset, out),
            };
            read.map_err(|error| (first, error))
        })
    }

    /// The frames of `pieces` lie end to end, so one read fetches them all.
    fn read_frames(
        &self,
        thread: Thread<'_>,
        pieces: &[Piece],
        offset: u64,
        out: &mut [u8],
    ) -> Result<(), LogError> {
        let was_cached = |it: &&Piece| self.copy_cached(it, place(it, offset, out)).is_some();
        let pieces = &pieces[pieces.iter().take_while(was_cached).count()..];
        let Some(first) = pieces.first() else {
            return Ok(());
        };
        let lens = pieces.iter().map(|piece| piece.source.extent.len);
        let frames = self.log.read_on(
            thread,
            Extent {
                len: lens.fold(0, u32::saturating_add),
                ..first.source.extent
            },
        )?;
        let mut rest = &frames[..];
        for (piece, part) in pieces.iter().filter_map(|it| Some((it, it.source.part?))) {
            let (frame, later) = rest.split_at(piece.source.extent.len as usize);
            rest = later;
            let out = place(piece, offset, out);
            if part.is_whole() {
                frame::unpack(frame, out)?;
            } else {
                let mut unpacked = vec![0; part.unpacked as usize];
                frame::unpack(frame, &mut unpacked)?;
                copy_part(&unpacked, part, out);
                (self.frames.0.lock()).put(piece.source.extent, Arc::new(unpacked));
            }
        }
        Ok(())
    }

    fn copy_cached(&self, piece: &Piece, out: &mut [u8]) -> Option<()> {
        let part = piece.source.part?;
        let unpacked = self.frames.0.lock().get(&piece.source.extent)?.clone();
        (unpacked.len() == part.unpacked as usize).then(|| copy_part(&unpacked, part, out))
    }

    /// Tells the nodes that `pieces` will be read soon.
    pub fn prefetch<'p>(&self, pieces: impl IntoIterator<Item = &'p Piece>) {
        let extents = pieces.into_iter().map(|piece| piece.source.extent);
        self.log.prefetch(extents.collect());
    }

    /// Whether a piece's segment has been reclaimed, so that its bytes must be looked up again.
    pub fn has_moved(&self, piece: &Piece) -> bool {
        (self.log.catalog.get(piece.source.extent.segment())).is_none()
    }
}

/// Where a piece goes in `out`, which stands for its file from `offset` on.
fn place<'a>(piece: &Piece, offset: u64, out: &'a mut [u8]) -> &'a mut [u8] {
    &mut out[(piece.offset - offset) as usize..][..piece.source.len() as usize]
}

fn copy_part(unpacked: &[u8], part: FramePart, out: &mut [u8]) {
    out.copy_from_slice(&unpacked[part.skip as usize..][..part.len as usize]);
}
