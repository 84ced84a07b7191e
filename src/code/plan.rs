//! A repair as data: who sends what to whom, and how each computes it.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::compile::Compiler;
use super::planner::SymbolPlan;
use super::step::Step;
use crate::simd::{BYTE_BITS, Kernel};

/// How to choose between trace repair and decoding.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Strategy {
    /// Trace repair wherever it moves fewer bytes than each replacement decoding alone would.
    #[default]
    Trace,
    /// Always decode.
    Decode,
    /// Whichever plan moves the fewest bytes. A tie goes to decoding, which reads fewer from disk.
    Cheapest,
}

/// The kind of repair that a plan performs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    /// Helpers send a few bits of each byte.
    Trace,
    /// Helpers send whole chunks to the first replacement, which decodes and forwards the rest.
    Decode,
}

impl fmt::Display for Scheme {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Trace => "trace",
            Self::Decode => "decode",
        })
    }
}

/// One message of a plan, sent once per chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transfer {
    /// The sending node: a helper in round 0, a replacement afterwards.
    pub from: usize,
    /// The receiving replacement.
    pub to: usize,
    /// 0 from helper to replacement; from 1 on, an exchange between replacements.
    pub round: usize,
    /// Bits sent per byte of a chunk, from 1 to 8.
    pub bits: usize,
}

impl Transfer {
    /// The length of the message for a chunk of `chunk_len` bytes, a multiple of 8.
    pub fn len(&self, chunk_len: usize) -> usize {
        chunk_len / BYTE_BITS * self.bits
    }
}

/// The repair of one set of lost nodes. It serves any number of chunks, and allocates for none.
///
/// A plan detects no errors: one wrong input gives a wrong chunk. Messages are only meaningful to
/// the same plan, for a chunk of the same length.
#[derive(Debug)]
pub struct Plan {
    scheme: Scheme,
    method: &'static str,
    lost: Vec<usize>,
    helpers: Vec<usize>,
    transfers: Vec<Transfer>,
    sends: Vec<Step>,
    finishes: Vec<Step>,
}

impl Plan {
    pub(super) fn compile(
        kernel: Kernel,
        scheme: Scheme,
        lost: &[usize],
        plan: &SymbolPlan,
    ) -> Self {
        let compiler = Compiler::new(kernel, plan);
        let messages = plan.messages.iter();
        let downloads = messages.clone().filter(|message| message.round == 0);
        let mut helpers: Vec<_> = downloads.map(|message| message.from).collect();
        helpers.sort_unstable();
        helpers.dedup();
        let transfers = messages.clone().map(|message| Transfer {
            from: message.from,
            to: message.to,
            round: message.round,
            bits: compiler.bits(message),
        });
        let solutions = lost.iter().zip(&plan.solutions);
        Self {
            scheme,
            method: plan.method,
            lost: lost.to_vec(),
            helpers,
            transfers: transfers.collect(),
            sends: messages.map(|message| compiler.send(message)).collect(),
            finishes: solutions
                .map(|(&node, weights)| compiler.finish(node, weights))
                .collect(),
        }
    }

    /// Whether this is a trace repair or a decode.
    pub fn scheme(&self) -> Scheme {
        self.scheme
    }

    /// A few words for people: which construction this is, or why it decodes.
    pub fn method(&self) -> &str {
        self.method
    }

    /// The rounds of exchange between replacements: 0 for one lost node.
    pub fn rounds(&self) -> usize {
        self.transfers.last().map_or(0, |transfer| transfer.round)
    }

    /// Whether several nodes are lost, and all helpers send to the first, which forwards the others'
    /// chunks. To spread that load, plan again with each of them first, and share out the chunks.
    pub fn has_collector(&self) -> bool {
        let mut downloads = self.transfers.iter().filter(|transfer| transfer.round == 0);
        self.lost.len() > 1 && downloads.all(|transfer| transfer.to == self.lost[0])
    }

    /// Bits sent per byte of a chunk, over all links.
    pub(crate) fn bits(&self) -> usize {
        self.transfers.iter().map(|transfer| transfer.bits).sum()
    }

    /// The nodes rebuilt, in the order they were asked for.
    pub fn lost(&self) -> &[usize] {
        &self.lost
    }

    /// The nodes that read their chunk, in ascending order. There are at least `data` of them.
    pub fn helpers(&self) -> &[usize] {
        &self.helpers
    }

    /// Every message, sorted by round.
    pub fn transfers(&self) -> &[Transfer] {
        &self.transfers
    }

    /// Overwrites `out` with the message `transfers()[transfer]`.
    ///
    /// A helper's `held` is just its chunk. A replacement's is the messages that it received in
    /// earlier rounds, in the order of [`transfers`](Self::transfers).
    ///
    /// # Panics
    /// If the buffers' number or lengths do not match the transfers for one chunk length.
    pub fn send(&self, transfer: usize, held: &[&[u8]], out: &mut [u8]) {
        self.sends[transfer].run(held, out);
    }

    /// Overwrites `out` with the chunk of the lost `node`, given every message sent to it, in the
    /// order of [`transfers`](Self::transfers).
    ///
    /// # Panics
    /// If `node` is not lost, or the messages' number or lengths do not match the transfers.
    pub fn finish(&self, node: usize, received: &[&[u8]], out: &mut [u8]) {
        let index = self.lost.iter().position(|&lost| lost == node);
        self.finishes[index.expect("only a lost node is rebuilt")].run(received, out);
    }
}
