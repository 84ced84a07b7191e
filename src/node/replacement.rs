//! The replacement's role: rebuild chunks from nothing but the messages it is sent.

use std::io;
use std::sync::Arc;

use super::channel::Message;
use super::{ChunkFormat, Digest, Job, NodeIndex, NodeSet, Port, Position, Rebuilt};
use crate::code::{MAX_NODES, Transfer};

/// Sends the other replacements this node's messages of `round`.
pub(super) fn exchange(job: &Job, round: usize, port: &Port) -> io::Result<()> {
    let inbox = Inbox::before(round, job, port)?;
    for (index, transfer) in job.plan.transfers().iter().enumerate() {
        if (transfer.round, transfer.from) != (round, port.node().get()) {
            continue;
        }
        let mut payload = vec![0; transfer.len(job.width())];
        let (mut done, mut held) = (0, Vec::new());
        for stripe in &job.stripes {
            inbox.slice(done, stripe.width, &mut held);
            let out = &mut payload[transfer.len(done)..transfer.len(done + stripe.width)];
            job.plan.send(index, &held, out);
            done += stripe.width;
        }
        port.send(
            round,
            NodeIndex::new(transfer.to),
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
    let me = port.node();
    let inbox = Inbox::before(usize::MAX, job, port)?;
    let witnesses = Witnesses::gather(job, format, port)?;
    let mut rebuilt = Rebuilt::default();
    let mut run = Vec::with_capacity(job.width() + job.stripes.len() * format.header_len());
    let mut run_start = Position::default();
    let (mut done, mut received) = (0, Vec::new());

    for (number, stripe) in job.stripes.iter().enumerate() {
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
        job.plan.finish(me.get(), &received, payload);
        done += stripe.width;

        match witnesses.digests(number) {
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
    if !run.is_empty() {
        write(run_start, &run)?;
    }
    Ok(rebuilt)
}

fn malformed(from: NodeIndex) -> io::Error {
    io::Error::new(
        io::ErrorKind::InvalidData,
        format!("node {from} did not send what was planned"),
    )
}

/// The payloads sent to this node, in the plan's order.
struct Inbox<'a>(Vec<(&'a Transfer, Arc<Message>)>);

impl<'a> Inbox<'a> {
    fn before(round: usize, job: &'a Job, port: &Port) -> io::Result<Self> {
        let transfers = job.plan.transfers().iter();
        let mine = transfers.filter(|t| t.to == port.node().get() && t.round < round);
        let messages = mine.map(|transfer| {
            let from = NodeIndex::new(transfer.from);
            match port.received(transfer.round, from) {
                Some(sent) if sent.payload.len() == transfer.len(job.width()) => {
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
struct Witnesses {
    needed: NodeSet,
    sent: Vec<(Vec<NodeIndex>, Arc<Message>)>,
}

impl Witnesses {
    fn gather(job: &Job, format: &ChunkFormat, port: &Port) -> io::Result<Self> {
        let needed: NodeSet = format.ring(port.node()).collect();
        let mut sent = Vec::new();
        for helper in job.plan.helpers().iter().copied().map(NodeIndex::new) {
            let whose: Vec<_> = format
                .ring(helper)
                .filter(|node| needed.contains(*node))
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

    /// The digests of one stripe by node, if all that are needed are there and no two disagree.
    fn digests(&self, stripe: usize) -> Option<[Digest; MAX_NODES]> {
        let (mut digests, mut known) = ([Digest::default(); MAX_NODES], NodeSet::EMPTY);
        for (whose, message) in &self.sent {
            let words = &message.digests.as_chunks().0[stripe * whose.len()..];
            for (&node, word) in whose.iter().zip(words) {
                let digest = Digest(u32::from_le_bytes(*word));
                if known.contains(node) && digests[node.get()] != digest {
                    return None;
                }
                digests[node.get()] = digest;
                known.insert(node);
            }
        }
        (known == self.needed).then_some(digests)
    }
}
