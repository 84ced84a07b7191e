//! Reading extents: from memory as far as they are not durable yet, and from the nodes otherwise.

use super::gather::{Thread, gather};
use super::lens::Lens;
use super::{Log, LogError, Result, Segment};
use crate::format::{DecodeError, Extent, Stripe, Twins};
use crate::layout::{Layout, Position, SegmentId};

/// No record comes near this.
const MAX_READ_BYTES: u32 = 256 << 20;

impl Log {
    pub fn read(&self, extent: Extent) -> Result<Vec<u8>> {
        self.read_on(Thread::Needed, extent)
    }

    pub fn read_on(&self, thread: Thread<'_>, extent: Extent) -> Result<Vec<u8>> {
        self.read_through(&self.lens(extent.segment())?, extent, thread)
    }

    pub fn read_twins(&self, twins: Twins) -> Result<Vec<u8>> {
        self.read(twins[0]).or_else(|_| self.read(twins[1]))
    }

    /// Fills `out` from the start of `extent`, with what was written there or not at all.
    pub fn read_into(&self, thread: Thread<'_>, extent: Extent, out: &mut [u8]) -> Result<()> {
        self.fill_through(&self.lens(extent.segment())?, extent, thread, out)
    }

    /// Reads what was appended in clear.
    pub(super) fn read_stored(&self, extent: Extent) -> Result<Vec<u8>> {
        self.read_through(
            &Lens::new(self.geometry(extent.segment()), None),
            extent,
            Thread::Needed,
        )
    }

    /// The payloads of a stripe's data chunks, as they are stored.
    pub(super) fn read_stripe(&self, stripe: &Stripe) -> Result<Vec<u8>> {
        let geometry = self.geometry(stripe.at.segment);
        self.read_stored(geometry.as_stored().extent_of(stripe))
    }

    fn lens(&self, id: SegmentId) -> Result<Lens<'_>> {
        self.require_unlocked()?;
        Ok(Lens::new(self.geometry(id), self.cipher.as_deref()))
    }

    fn read_through(&self, lens: &Lens<'_>, extent: Extent, thread: Thread) -> Result<Vec<u8>> {
        // The length comes from disk, so it is checked before it is allocated.
        if extent.len > MAX_READ_BYTES {
            return Err(DecodeError::Damaged("address of a record").into());
        }
        if !self.has_stripe(lens.geometry.last_stripe(extent)) {
            return Err(LogError::NoSuchSegment(extent.segment()));
        }
        let mut bytes = vec![0; extent.len as usize];
        self.fill_through(lens, extent, thread, &mut bytes)
            .map(|()| bytes)
    }

    fn fill_through(
        &self,
        lens: &Lens<'_>,
        extent: Extent,
        thread: Thread<'_>,
        out: &mut [u8],
    ) -> Result<()> {
        let id = extent.segment();
        let extent = lens.geometry.slice(extent, 0, out.len() as u32);
        let unknown = || LogError::NoSuchSegment(id);
        let rest = (self.tail.copy_unsynced(lens, extent, out)).ok_or_else(unknown)?;
        if rest.bytes == 0 {
            return Ok(());
        }
        let in_catalog = || self.catalog.get(id).map(|it| (it.layout, it.holders));
        let (mut layout, mut holders) = rest.unsynced_on.or_else(in_catalog).ok_or_else(unknown)?;
        loop {
            let read = gather(
                self,
                lens,
                extent,
                (&layout, holders),
                thread,
                &mut out[..rest.bytes],
            );
            // Shards may have moved while they were being read.
            match read.is_err().then(in_catalog).flatten() {
                Some(now) if now.0 != layout => (layout, holders) = now,
                _ => return read,
            }
        }
    }

    /// Reads what the catalog is loaded from, and so cannot know of yet.
    pub(super) fn read_unlisted(&self, extent: Extent, layout: Layout) -> Result<Vec<u8>> {
        if !(1..=MAX_READ_BYTES).contains(&extent.len) {
            return Err(DecodeError::Damaged("address of a record").into());
        }
        let mut bytes = vec![0; extent.len as usize];
        let lens = Lens::new(self.geometry(extent.segment()), None);
        let extent = lens.geometry.slice(extent, 0, extent.len);
        gather(
            self,
            &lens,
            extent,
            (&layout, layout.nodes()),
            Thread::Needed,
            &mut bytes,
        )
        .map(|()| bytes)
    }

    /// Whether all of `extent` has been appended, and not dropped since.
    pub fn contains(&self, extent: Extent) -> bool {
        self.has_stripe(self.geometry(extent.segment()).last_stripe(extent))
    }

    fn has_stripe(&self, last: Position) -> bool {
        let is_durable = |segment: Segment| last.offset < segment.len;
        // In this order, because a stripe enters the catalog before it leaves memory.
        self.tail.holds(last) || self.catalog.get(last.segment).is_some_and(is_durable)
    }
}
