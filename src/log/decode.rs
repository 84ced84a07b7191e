//! Gets a stripe's data out of whichever of its chunks are at hand.

use super::batch::copy_from_chunks;
use crate::format::{CHUNK_BYTES, Chunk, Digest, Geometry};
use crate::layout::{Column, SegmentId};

/// Fills `out` with the stripe's data from `skip` on. `verify` gives a column's chunk, if it is at
/// hand and sound. It is called at most once for each, and only for those that are needed.
pub(super) fn assemble_stripe<'c>(
    geometry: &Geometry,
    segment: SegmentId,
    skip: usize,
    out: &mut [u8],
    verify: impl Fn(Column) -> Option<Chunk<'c>>,
) -> Option<()> {
    let coding = &geometry.coding;
    let column = |slot| coding.column_at(segment, slot);
    let mut seen: Vec<Option<Option<Chunk<'c>>>> = vec![None; coding.width()];
    let mut verified = |slot: usize| *seen[slot].get_or_insert_with(|| verify(column(slot)));

    let likely = skip / CHUNK_BYTES;
    let mut slots = (likely..coding.width()).chain(0..likely);
    let width = slots.find_map(&mut verified)?.stripe.width;
    let needed = skip / width..(skip + out.len()).div_ceil(width);
    if needed.end > coding.data() {
        return None;
    }
    let mut sound = |slot| verified(slot).filter(|chunk| chunk.stripe.width == width);
    let missing: Vec<usize> = needed.filter(|slot| sound(*slot).is_none()).collect();
    let mut decoded = Vec::new();
    if !missing.is_empty() {
        let known = (0..coding.width()).filter_map(|slot| Some((column(slot), sound(slot)?)));
        let known: Vec<_> = known.take(coding.data()).collect();
        let wanted: Vec<_> = missing.iter().copied().map(column).collect();
        decoded = decode(geometry, &known, &wanted, width)?;
    }
    copy_from_chunks(width, skip, out, |slot| {
        match missing.binary_search(&slot) {
            Ok(index) => Some(&decoded[index * width..][..width]),
            Err(_) => seen[slot].flatten().map(|chunk| chunk.payload),
        }
    })
}

/// The payloads of the `wanted` columns, end to end, if they match the digests that were made when
/// the stripe was written.
fn decode(
    geometry: &Geometry,
    known: &[(Column, Chunk<'_>)],
    wanted: &[Column],
    width: usize,
) -> Option<Vec<u8>> {
    if known.len() < geometry.data() {
        return None;
    }
    let sources: Vec<_> = known.iter().map(|(column, _)| *column).collect();
    let inputs: Vec<_> = known.iter().map(|(_, chunk)| chunk.payload).collect();
    let mut decoded = vec![0; wanted.len() * width];
    let mut outputs: Vec<_> = decoded.chunks_exact_mut(width).collect();
    let decoder = geometry.coding.interpolator(&sources, wanted);
    decoder.apply(&inputs, &mut outputs);

    let digest_of = |wanted: Column| {
        let mut kept = known
            .iter()
            .flat_map(|(source, chunk)| geometry.chunks.ring(*source).zip(chunk.digests()));
        kept.find_map(|(column, digest)| (column == wanted).then_some(digest))
    };
    let mut results = wanted.iter().zip(&outputs);
    let is_sound = results.all(|(column, out)| digest_of(*column) == Some(Digest::of(out)));
    is_sound.then_some(decoded)
}
