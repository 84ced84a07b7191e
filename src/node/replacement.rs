//! The replacement's role: rebuild chunks from nothing but the messages it is sent.

use std::io;
use std::sync::Arc;

use super::channel::Message;
use super::{Job, Port, Rebuilt, Turn};
use crate::code::{MAX_NODES, Transfer};
use crate::format::{ChunkFormat, Digest};
use crate::layout::{Column, ColumnSet, Position};

/// Sends the other replacements this node's messages of `round`.
pub(super) fn exchange(job: &Job, round: usize, port: &Port) -> io::Result<()> {
    (job.turns()).try_for_each(|turn| exchange_in_turn(&turn, round, port))
}

fn exchange_in_turn(turn: &Turn<'_>, round: usize, port: &Port) -> io::Result<()> {
    let inbox = Inbox::before(round, turn, port)?;
    for (index, transfer) in turn.plan.transfers().iter().enumerate() {
        if (transfer.round, transfer.from) != (round, port.column().get()) {
            continue;
        }
        let mut payload = vec![0; transfer.len(turn.width())];
        let mut done = 0;
        let mut held = Vec::new();
        for stripe in turn.stripes {
            inbox.slice(done, stripe.width, &mut held);
            let out = &mut payload[transfer.len(done)..transfer.len(done + stripe.width)];
            turn.plan.send(index, &held, out);
            done += stripe.width;
        }
        port.send(
            round,
            Column::new(transfer.to),
            Message {
                payload,
                digests: Vec::new(),
            },
        );
    }
    Ok(())
}

/// Solves for this node's chunks, and passes runs of verified ones to `write`.
pub(super) fn rebuild(
    job: &Job,
    format: &ChunkFormat,
    port: &Port,
    mut write: impl FnMut(Position, &[u8]) -> io::Result<()>,
) -> io::Result<Rebuilt> {
    let me = port.column();
    let kept = HelperDigests::gather(job, format, port)?;
    let mut rebuilt = Rebuilt::default();
    let mut run = Vec::with_capacity(job.width() + job.stripes.len() * format.header_len());
    let mut run_start = Position::default();

    for turn in job.turns() {
        let inbox = Inbox::before(usize::MAX, &turn, port)?;
        let mut done = 0;
        let mut received = Vec::new();
        for (number, stripe) in turn.range.zip(turn.stripes) {
            if run.is_empty() || run_start.offset.plus(run.len()) != stripe.at.offset {
                if !run.is_empty() {
                    write(run_start, &run)?;
                }
                run.clear();
                run_start = stripe.at;
            }
            let start = run.len();
            run.resize(start + format.header_len() + stripe.width, 0);
            let (header, payload) = run[start..].split_at_mut(format.header_len());
            inbox.slice(done, stripe.width, &mut received);
            turn.plan.finish(me.get(), &received, payload);
            done += stripe.width;

            match kept.digests(number) {
                Some(digests) if digests[me.get()] == Digest::of(payload) => {
                    format.write_header(header, stripe, me, &digests);
                    rebuilt.bytes += stripe.width as u64;
                }
                _ => {
                    run.truncate(start);
                    rebuilt.rejected.push(*stripe);
                }
            }
        }
    }
    if !run.is_empty() {
        write(run_start, &run)?;
    }
    Ok(rebuilt)
}

fn malformed(from: Column) -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        format!("column {from} did not send what was planned"),
    )
}

/// The payloads sent to this node, in the plan's order.
struct Inbox<'a>(Vec<(&'a Transfer, Arc<Message>)>);

impl<'a> Inbox<'a> {
    fn before(round: usize, turn: &Turn<'a>, port: &Port) -> io::Result<Self> {
        let transfers = turn.plan.transfers().iter();
        let mine = transfers.filter(|t| t.to == port.column().get() && t.round < round);
        let messages = mine.map(|transfer| {
            let from = Column::new(transfer.from);
            match port.received(transfer.round, from) {
                Some(sent) if sent.payload.len() == transfer.len(turn.width()) => {
                    Ok((transfer, sent))
                }
                _ => Err(malformed(from)),
            }
        });
        messages.collect::<io::Result<_>>().map(Self)
    }

    /// Each message's part for the stripe that follows `done` bytes of earlier stripes.
    fn slice<'s>(&'s self, done: usize, width: usize, parts: &mut Vec<&'s [u8]>) {
        parts.clear();
        parts.extend(
            self.0
                .iter()
                .map(|(t, sent)| &sent.payload[t.len(done)..t.len(done + width)]),
        );
    }
}

/// The digests that helpers sent: for each helper, whose they are, and their bytes.
struct HelperDigests {
    needed: ColumnSet,
    sent: Vec<(Vec<Column>, Arc<Message>)>,
}

impl HelperDigests {
    fn gather(job: &Job, format: &ChunkFormat, port: &Port) -> io::Result<Self> {
        let needed: ColumnSet = format.ring(port.column()).collect();
        let mut sent = Vec::new();
        for helper in job.plan().helpers().iter().copied().map(Column::new) {
            let whose: Vec<_> = format
                .ring(helper)
                .filter(|column| needed.contains(*column))
                .collect();
            let expected = size_of::<Digest>() * whose.len() * job.stripes.len();
            match port.received(0, helper) {
                _ if whose.is_empty() => {}
                Some(message) if message.digests.len() == expected => sent.push((whose, message)),
                _ => return Err(malformed(helper)),
            }
        }
        Ok(Self { needed, sent })
    }

    /// The digests of one stripe by column, if all that are needed are there and no two disagree.
    fn digests(&self, stripe: usize) -> Option<[Digest; MAX_NODES]> {
        let mut digests = [Digest::default(); MAX_NODES];
        let mut known = ColumnSet::EMPTY;
        for (whose, message) in &self.sent {
            let words = &message.digests.as_chunks().0[stripe * whose.len()..];
            for (&column, word) in whose.iter().zip(words) {
                let digest = Digest(u32::from_le_bytes(*word));
                if known.contains(column) && digests[column.get()] != digest {
                    return None;
                }
                digests[column.get()] = digest;
                known.insert(column);
            }
        }
        (known == self.needed).then_some(digests)
    }
}
