//! Work on shards: healing, scrubbing and moving them. Also the ledger, and how the pool is.

mod choice;
mod copy;
mod healer;
mod health;
mod job;
mod ledger;
mod lost;
mod margin;
mod mover;
mod plans;
mod relocate;
mod repair;
mod scrub;
mod segment;
mod verdict;
mod window;

pub(crate) use healer::Healer;
pub(crate) use health::{Health, NodeHealth, NodeState, PoolState};
pub(crate) use ledger::{Ledger, LedgerError};
pub(crate) use lost::LostStripes;
pub(crate) use relocate::Relocation;
pub(crate) use repair::{Repair, busiest_link};
pub(crate) use scrub::{Scrub, ScrubError, ScrubFindings, Start};
pub(crate) use segment::Speed;
pub(crate) use verdict::{Advice, Readable};
