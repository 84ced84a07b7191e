//! What the coordinator of a repair tells its roles.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Link;
use crate::code::{Code, CodeError, CodeSpec, Plan, Strategy};
use crate::format::Stripe;
use crate::layout::{Column, ColumnSet};

/// Some stripes that lack the same chunks, and the plan that rebuilds those.
pub(crate) struct Job {
    /// Tells apart the jobs of one window.
    pub number: u32,
    pub recipe: Recipe,
    pub plan: Arc<Plan>,
    pub stripes: Vec<Stripe>,
    /// For each column that a server has, where its messages wait. The others are the mount's.
    pub mailboxes: BTreeMap<Column, Mailbox>,
}

impl Job {
    /// The payload that one node holds of these stripes.
    pub fn width(&self) -> usize {
        self.stripes.iter().map(|stripe| stripe.width).sum()
    }

    /// The links that may carry something in `round`. A helper with no trace for a replacement
    /// may still have digests for it.
    pub fn links(&self, round: usize) -> Vec<Link> {
        let link = |from, to| Link {
            round,
            from: Column::new(from),
            to: Column::new(to),
        };
        if round == 0 {
            let to_each_lost = |&from| self.plan.lost().iter().map(move |&to| link(from, to));
            return self.plan.helpers().iter().flat_map(to_each_lost).collect();
        }
        let transfers = self
            .plan
            .transfers()
            .iter()
            .filter(|transfer| transfer.round == round);
        transfers
            .map(|transfer| link(transfer.from, transfer.to))
            .collect()
    }
}

/// All that a plan follows from, so that another host can make the same one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Recipe {
    pub code: CodeSpec,
    pub lost: ColumnSet,
    pub available: ColumnSet,
    pub strategy: Strategy,
}

impl Recipe {
    pub fn plan(&self) -> Result<Plan, CodeError> {
        let lost = self.lost.numbers();
        let available = self.available.numbers();
        Code::from_spec(&self.code)?.plan(&lost, &available, self.strategy)
    }
}

/// Names a window on a server. It cannot be guessed, and is all that another server needs in order
/// to fetch that window's messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Ticket(pub u128);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Mailbox {
    pub address: String,
    pub ticket: Ticket,
}

/// The error of a replacement that could not fetch its messages. The fault may be at either end.
#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
#[error("its server gets nothing from {columns}: {reason}")]
pub(crate) struct Unheard {
    pub columns: ColumnSet,
    pub reason: String,
}

impl Unheard {
    pub fn within(error: &io::Error) -> Option<&Self> {
        error.get_ref()?.downcast_ref()
    }
}
