//! A repair job as it travels. The plan does not: each end makes its own, and they are compared.

use serde::{Deserialize, Serialize};
use twox_hash::XxHash3_64;

use super::StripeRuns;
use crate::code::Plan;
use crate::format::encoding;
use crate::layout::Column;
use crate::node::{Mailbox, Recipe};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct JobOrder {
    pub number: u32,
    pub recipe: Recipe,
    pub fingerprint: u64,
    pub stripes: StripeRuns,
    /// Of the servers that this step fetches from.
    pub mailboxes: Vec<(Column, Mailbox)>,
}

/// A hash of every message that `plans` send for some fixed chunks. Plans that agree on those
/// compute the same thing, whichever release made them.
pub(crate) fn fingerprint(plans: &[Plan]) -> u64 {
    plans.iter().fold(0, add_messages)
}

fn add_messages(mut hash: u64, plan: &Plan) -> u64 {
    const CHUNK_LEN: usize = 256;
    let mut messages = Vec::<Vec<u8>>::new();
    for (index, transfer) in plan.transfers().iter().enumerate() {
        let byte =
            |at: usize| XxHash3_64::oneshot_with_seed(transfer.from as u64, &[at as u8]) as u8;
        let chunk: Vec<u8> = (0..CHUNK_LEN).map(byte).collect();
        let earlier = plan.transfers().iter().zip(&messages);
        let received =
            earlier.filter(|(sent, _)| sent.to == transfer.from && sent.round < transfer.round);
        let held: Vec<&[u8]> = match transfer.round {
            0 => vec![&chunk],
            _ => received.map(|(_, message)| &message[..]).collect(),
        };
        let mut message = vec![0; transfer.len(CHUNK_LEN)];
        plan.send(index, &held, &mut message);
        let described = (
            transfer.round,
            transfer.from,
            transfer.to,
            serde_bytes::Bytes::new(&message),
        );
        hash = XxHash3_64::oneshot_with_seed(hash, &encoding::encode(&described));
        messages.push(message);
    }
    hash
}
