//! The helper's role: turn its own verified chunks into traces.

use super::channel::Message;
use super::{Job, Port};
use crate::format::{Chunk, ChunkFormat};
use crate::layout::{Column, ColumnSet};

/// Sends each replacement its traces, and the digests it needs that this node keeps.
pub(super) fn send_traces(job: &Job, format: &ChunkFormat, chunks: &[Chunk<'_>], port: &Port) {
    let me = port.column();
    for &lost in job.plan().lost() {
        let mut message = Message::default();

        for turn in job.turns() {
            let mut transfers = turn.plan.transfers().iter().enumerate();
            let link = transfers.find(|(_, t)| (t.round, t.from, t.to) == (0, me.get(), lost));
            let Some((index, transfer)) = link else {
                continue;
            };
            message.payload = vec![0; transfer.len(turn.width())];
            let mut rest = &mut message.payload[..];
            for chunk in &chunks[turn.range] {
                let (out, later) = rest.split_at_mut(transfer.len(chunk.payload.len()));
                turn.plan.send(index, &[chunk.payload], out);
                rest = later;
            }
        }

        let replacement = Column::new(lost);
        let needed: ColumnSet = format.ring(replacement).collect();
        for chunk in chunks {
            let kept = format.ring(me).zip(chunk.digests());
            for (_, digest) in kept.filter(|(column, _)| needed.contains(*column)) {
                message.digests.extend(digest.0.to_le_bytes());
            }
        }

        port.send(0, replacement, message);
    }
}
