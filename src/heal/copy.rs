//! Copies a shard from one node to another, verifying every chunk on the way.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::window::resume_after_gap;
use crate::format::ChunkFormat;
use crate::layout::{ShardId, ShardOffset};
use crate::log::Log;
use crate::membership::Member;
use crate::node::{Lane, Reading, Span, may_be_bad_sector};

const WINDOW_BYTES: usize = 1 << 20;

/// How far the copy of one shard has got.
#[derive(Clone, Copy, Default)]
pub(super) struct ShardCopy {
    pub until: ShardOffset,
    pub has_gaps: bool,
}

impl ShardCopy {
    /// Copies the sound chunks of the next window of a shard that is `len` long, and returns their
    /// bytes. Fails only if the target does.
    pub fn advance(
        &mut self,
        log: &Log,
        shard: ShardId,
        len: ShardOffset,
        source: &Arc<Member>,
        target: &Member,
    ) -> io::Result<u64> {
        let geometry = log.geometry(shard.segment);
        let window_len = WINDOW_BYTES.next_multiple_of(geometry.chunks.full_len());
        let span = Span {
            shard,
            start: self.until,
            len: window_len.min(len.since(self.until)),
        };
        let bytes = read(log, source, span);
        let runs = sound_runs(&geometry.chunks, bytes.as_deref().unwrap_or_default(), span);
        if !matches!(&runs[..], [run] if run.start == span.start) {
            self.has_gaps = true;
            if bytes.is_some() {
                log.report_damage(source, shard.segment, 1);
            }
        }
        self.until = match runs.last() {
            Some(run) => run.end,
            None => resume_after_gap(&geometry, span.end(), len),
        };
        let copied = runs.iter().map(|run| run.end.since(run.start) as u64).sum();
        let bytes = bytes.unwrap_or_default();
        target.ask(Lane::Write, move |node| {
            runs.iter().try_for_each(|run| {
                let within = run.start.since(span.start)..run.end.since(span.start);
                node.write(shard, run.start, &bytes[within])
            })
        })?;
        Ok(copied)
    }
}

/// `None` if the node gives nothing at all, which says nothing about its shard.
fn read(log: &Log, source: &Arc<Member>, span: Span) -> Option<Vec<u8>> {
    let read = |reading| source.ask(Lane::Read, move |node| node.read(span, reading));
    let salvage = |error| {
        log.report_read_error(source, span.shard.segment, &error);
        may_be_bad_sector(&error).then(|| read(Reading::Salvage).ok())?
    };
    read(Reading::Whole).map_or_else(salvage, Some)
}

/// The stretches of `bytes`, which were read from `span`, that hold sound chunks end to end.
fn sound_runs(format: &ChunkFormat, bytes: &[u8], span: Span) -> Vec<Range<ShardOffset>> {
    let mut runs: Vec<Range<ShardOffset>> = Vec::new();
    for chunk in format.scan(bytes, span.position(), span.shard.column) {
        let chunk = chunk.stripe.at.offset..format.end_of(&chunk.stripe);
        match runs.last_mut() {
            Some(run) if run.end == chunk.start => run.end = chunk.end,
            _ => runs.push(chunk),
        }
    }
    runs
}
