//! What the coordinator of a repair tells its roles.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Link;
use crate::code::{Code, CodeError, CodeSpec, Plan, Repertoire, Strategy};
use crate::format::Stripe;
use crate::layout::{Column, ColumnSet};

/// Some stripes that lack the same chunks, and the plans that rebuild those.
pub(crate) struct Job {
    /// Tells apart the jobs of one window.
    pub number: u32,
    pub recipe: Recipe,
    /// One for each [`Turn`]. They differ only in which replacement collects.
    pub plans: Arc<[Plan]>,
    pub stripes: Vec<Stripe>,
    /// For each column that a server has, where its messages wait. The others are the mount's.
    pub mailboxes: BTreeMap<Column, Mailbox>,
}

/// The share of a job's stripes that one plan rebuilds. No link carries traces for two turns, so they
/// all run at once.
pub(crate) struct Turn<'a> {
    pub plan: &'a Plan,
    /// Indexes of the job's stripes.
    pub range: Range<usize>,
    pub stripes: &'a [Stripe],
}

impl Turn<'_> {
    /// The payload that one node holds of these stripes.
    pub fn width(&self) -> usize {
        self.stripes.iter().map(|stripe| stripe.width).sum()
    }
}

impl Job {
    /// Its lost nodes, helpers and rounds are those of all.
    pub fn plan(&self) -> &Plan {
        &self.plans[0]
    }

    /// In the order of the stripes. None is empty.
    pub fn turns(&self) -> impl Iterator<Item = Turn<'_>> {
        let start = |turn: usize| (turn * self.stripes.len()).div_ceil(self.plans.len());
        let turns = self.plans.iter().enumerate().map(move |(turn, plan)| Turn {
            plan,
            range: start(turn)..start(turn + 1),
            stripes: &self.stripes[start(turn)..start(turn + 1)],
        });
        turns.filter(|turn| !turn.stripes.is_empty())
    }

    pub fn width(&self) -> usize {
        self.turns().map(|turn| turn.width()).sum()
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
            let to_each_lost = |&from| self.plan().lost().iter().map(move |&to| link(from, to));
            return self
                .plan()
                .helpers()
                .iter()
                .flat_map(to_each_lost)
                .collect();
        }
        let transfers = self.turns().flat_map(|turn| turn.plan.transfers());
        let transfers = transfers.filter(|transfer| transfer.round == round);
        transfers
            .map(|transfer| link(transfer.from, transfer.to))
            .collect()
    }
}

/// All that plans follow from, so that another host can make the same ones.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Recipe {
    pub code: CodeSpec,
    pub lost: ColumnSet,
    pub available: ColumnSet,
    pub planning: Planning,
}

/// The first three are how a mount of protocol 1 names its strategy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Planning {
    Trace,
    Decode,
    Cheapest,
    InTurns(Strategy),
}

impl Recipe {
    pub fn plans(&self) -> Result<Vec<Plan>, CodeError> {
        let code = Code::from_spec(&self.code)?;
        let lost = self.lost.numbers();
        let available = self.available.numbers();
        let strategy = match self.planning {
            Planning::InTurns(strategy) => return code.plan_turns(&lost, &available, strategy),
            Planning::Trace => Strategy::Trace,
            Planning::Decode => Strategy::Decode,
            Planning::Cheapest => Strategy::Cheapest,
        };
        let plan = code.plan_from(Repertoire::OfProtocol1, &lost, &available, strategy)?;
        Ok(vec![plan])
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
