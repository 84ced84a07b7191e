//! Gets a stripe's data out of whichever of its chunks are at hand, and tells which of those are forged.
//!
//! A *forged* chunk has right checksums and wrong contents. A dishonest node can make one, and so can
//! bad memory.

use super::lens::Lens;
use crate::format::{Chunk, Digest, Geometry, Stripe};
use crate::layout::{Column, ColumnSet, SegmentId};

/// How many choices of chunks to do without are tried for one stripe. That is all of them for 10+4,
/// and any two for the widest code.
const MAX_TRIES: usize = 2100;

/// Chunks of one stripe, those with its data first.
type Chunks<'c> = [(Column, Chunk<'c>)];

/// Fills `out` with the stripe's data from `skip` on, and returns the columns that proved to be
/// forged. `verify` gives a column's chunk, if it is at hand and has right checksums. As a rule, it
/// is called only for those that are needed.
pub(super) fn assemble_stripe<'c>(
    lens: &Lens<'_>,
    segment: SegmentId,
    skip: usize,
    out: &mut [u8],
    verify: impl Fn(Column) -> Option<Chunk<'c>>,
) -> Option<ColumnSet> {
    let geometry = &*lens.geometry;
    if !lens.is_cross_checked && assemble(lens, segment, skip, out, &verify).is_some() {
        return Some(ColumnSet::EMPTY);
    }
    let slots = geometry.coding.slots(segment);
    let chunks = Vec::from_iter(slots.filter_map(|column| Some((column, verify(column)?))));
    let mut assemble_without = |forged: &ColumnSet| {
        let honest = chunks.iter().filter(|(it, _)| !forged.contains(*it));
        let chunk = |column| Some(honest.clone().find(|(it, _)| *it == column)?.1);
        assemble(lens, segment, skip, out, chunk).is_some()
    };
    if lens.is_cross_checked {
        return outvote(geometry, &chunks).filter(assemble_without);
    }
    // The tags and digests tell when all that are forged have been left out.
    let to_spare = chunks.len().checked_sub(geometry.data())?;
    choices(&chunks, to_spare)
        .skip(1)
        .find(&mut assemble_without)
}

fn assemble<'c>(
    lens: &Lens<'_>,
    segment: SegmentId,
    skip: usize,
    out: &mut [u8],
    verify: impl Fn(Column) -> Option<Chunk<'c>>,
) -> Option<()> {
    let geometry = &*lens.geometry;
    let coding = &geometry.coding;
    let column = |slot| coding.column_at(segment, slot);
    let mut seen: Vec<Option<Option<Chunk<'c>>>> = vec![None; coding.width()];
    let mut verified = |slot: usize| *seen[slot].get_or_insert_with(|| verify(column(slot)));

    let likely = skip / geometry.chunk_bytes();
    let mut slots = (likely..coding.width()).chain(0..likely);
    let stripe = slots.find_map(&mut verified)?.stripe;
    let data_width = lens.data_width(&stripe)?;
    let needed = skip / data_width..(skip + out.len()).div_ceil(data_width);
    if needed.end > coding.data() {
        return None;
    }
    let mut sound = |slot| verified(slot).filter(|chunk| chunk.stripe.width == stripe.width);
    let missing: Vec<usize> = needed.filter(|slot| sound(*slot).is_none()).collect();
    let mut decoded = Vec::new();
    if !missing.is_empty() {
        let known = (0..coding.width()).filter_map(|slot| Some((column(slot), sound(slot)?)));
        let known: Vec<_> = known.take(coding.data()).collect();
        let wanted: Vec<_> = missing.iter().copied().map(column).collect();
        decoded = interpolate(geometry, &known, &wanted)?;
        let mut results = wanted.iter().zip(decoded.chunks_exact(stripe.width));
        let is_sound = |(column, payload): (&Column, _)| {
            kept_digest(geometry, &known, *column) == Some(Digest::of(payload))
        };
        results.all(is_sound).then_some(())?;
    }
    lens.copy(&stripe, skip, out, |slot| {
        match missing.binary_search(&slot) {
            Ok(index) => Some(&decoded[index * stripe.width..][..stripe.width]),
            Err(_) => seen[slot].flatten().map(|chunk| chunk.payload),
        }
    })
}

/// The payloads of the `wanted` columns, end to end, from `data` chunks of one width.
fn interpolate(geometry: &Geometry, known: &Chunks<'_>, wanted: &[Column]) -> Option<Vec<u8>> {
    let width = known.get(geometry.data() - 1)?.1.stripe.width;
    let sources: Vec<_> = known.iter().map(|(column, _)| *column).collect();
    let inputs: Vec<_> = known.iter().map(|(_, chunk)| chunk.payload).collect();
    let mut payloads = vec![0; wanted.len() * width];
    let mut outputs: Vec<_> = payloads.chunks_exact_mut(width).collect();
    (geometry.coding.interpolator(&sources, wanted)).apply(&inputs, &mut outputs);
    Some(payloads)
}

/// The digest that a column had when the stripe was written.
fn kept_digest(geometry: &Geometry, known: &Chunks<'_>, wanted: Column) -> Option<Digest> {
    let mut kept = known
        .iter()
        .flat_map(|(source, chunk)| geometry.chunks.ring(*source).zip(chunk.digests()));
    kept.find_map(|(column, digest)| (column == wanted).then_some(digest))
}

/// The columns whose chunks do not fit the others. It needs no key, but two chunks to spare for each
/// that is forged. `None` if there are too few chunks, or too few that agree.
fn outvote(geometry: &Geometry, chunks: &Chunks<'_>) -> Option<ColumnSet> {
    let most = chunks.len().checked_sub(geometry.data())? / 2;
    choices(&chunks[..geometry.data() + most], most).find_map(|left_out| {
        let sources = first_without(geometry, chunks, left_out);
        dissenters(geometry, &sources, chunks).filter(|it| it.len() <= most)
    })
}

/// Like [`outvote`]. But where the chunks disagree, and `lens` finds right tags in some of them, those
/// are believed however few they are: a repair from a forged chunk gives it allies.
pub(super) fn find_forged(lens: &Lens<'_>, chunks: &Chunks<'_>) -> Option<ColumnSet> {
    let geometry = &*lens.geometry;
    let outvoted = outvote(geometry, chunks);
    if outvoted == Some(ColumnSet::EMPTY) || !lens.decrypts() {
        return outvoted;
    }
    let proven = |left_out| {
        let sources = first_without(geometry, chunks, left_out);
        let stripe = sources[0].1.stripe;
        let mut data = vec![0; lens.data_width(&stripe)? * geometry.data()];
        let source = |column| Some(sources.iter().find(|(it, _)| *it == column)?.1);
        assemble(lens, stripe.at.segment, 0, &mut data, source)?;
        let forged = dissenters(geometry, &sources, chunks)?;
        let is_honest = |(column, _): &(Column, _)| !forged.contains(*column);
        // No tag covers a header, so that is still a matter of votes.
        let alike = chunks.iter().filter(|(_, it)| it.stripe == stripe).count();
        (sources.iter().all(is_honest) && 2 * alike > chunks.len()).then_some(forged)
    };
    let to_spare = chunks.len().checked_sub(geometry.data())?;
    choices(chunks, to_spare).find_map(proven).or(outvoted)
}

/// The first `data` of `chunks` that are not `left_out`.
fn first_without<'c>(
    geometry: &Geometry,
    chunks: &Chunks<'c>,
    left_out: ColumnSet,
) -> Vec<(Column, Chunk<'c>)> {
    let kept = chunks.iter().filter(|(it, _)| !left_out.contains(*it));
    kept.take(geometry.data()).copied().collect()
}

/// Those of `chunks` that are not what the `data` `sources` imply.
fn dissenters(geometry: &Geometry, sources: &Chunks<'_>, chunks: &Chunks<'_>) -> Option<ColumnSet> {
    let stripe: Stripe = sources[0].1.stripe;
    if sources.iter().any(|(_, chunk)| chunk.stripe != stripe) {
        return None;
    }
    let known: ColumnSet = sources.iter().map(|(column, _)| *column).collect();
    let wanted = Vec::from_iter((geometry.coding.columns() - known).iter());
    let computed = interpolate(geometry, sources, &wanted)?;
    let mut payloads = vec![None; geometry.width()];
    let mut digests = vec![Digest::default(); geometry.width()];
    for (column, chunk) in sources {
        digests[column.get()] = chunk.digests().next()?;
    }
    for (column, payload) in wanted.iter().zip(computed.chunks_exact(stripe.width)) {
        payloads[column.get()] = Some(payload);
        digests[column.get()] = Digest::of(payload);
    }
    let fits = |column: Column, chunk: &Chunk<'_>| {
        let kept = geometry.chunks.ring(column).map(|it| digests[it.get()]);
        chunk.stripe == stripe
            && kept.eq(chunk.digests())
            && payloads[column.get()].is_none_or(|payload| payload == chunk.payload)
    };
    let misfits = chunks.iter().filter(|(column, it)| !fits(*column, it));
    Some(misfits.map(|(column, _)| *column).collect())
}

/// Sets of up to `most` of the chunks' columns, the smaller ones first.
fn choices(chunks: &Chunks<'_>, most: usize) -> impl Iterator<Item = ColumnSet> {
    let mut queue = std::collections::VecDeque::from([(ColumnSet::EMPTY, 0)]);
    let next = move || {
        let (set, from) = queue.pop_front()?;
        let later = chunks.iter().enumerate().skip(from);
        let larger = later.map(|(at, (column, _))| (set | ColumnSet::only(*column), at + 1));
        if set.len() < most && queue.len() < MAX_TRIES {
            queue.extend(larger);
        }
        Some(set)
    };
    std::iter::from_fn(next).take(MAX_TRIES)
}
