//! Moving shards, as a task: off the nodes that are leaving, and into room that would go unused.

use std::convert::Infallible;

use super::copy::ShardCopy;
use super::{Healer, choice};
use crate::layout::ShardOffset;
use crate::log::{Arrival, Log};
use crate::node::Lane;
use crate::task::{Amount, Step, Task, TaskKind};

/// A step copies one window. It is idle while there is anything to repair.
pub(crate) struct Move<'a>(pub(super) &'a Healer);

#[derive(Default)]
pub(super) struct Moving {
    in_hand: Option<ShardMove>,
    /// `None` while there is nothing to move.
    amount: Option<Amount>,
}

struct ShardMove {
    arrival: Arrival,
    len: ShardOffset,
    copy: ShardCopy,
}

impl Task for Move<'_> {
    const KIND: TaskKind = TaskKind::Move;
    type Error = Infallible;

    fn step(&mut self) -> Result<Step, Infallible> {
        let Self(healer) = *self;
        let log = &healer.log;
        let moving = &mut *healer.moving.lock();
        if !log.is_settled() {
            return Ok(Step::Waiting);
        }
        if healer.is_repairing() || !log.is_writable() {
            moving.give_way(log);
            return Ok(Step::Idle);
        }
        Ok(match moving.in_hand.take() {
            Some(shard) => moving.go_on(healer, shard),
            None => moving.begin(healer),
        })
    }

    fn amount(&self) -> Option<Amount> {
        self.0.moving.lock().amount
    }
}

/// A task that waits while a repair is under way.
pub(crate) struct BetweenRepairs<'a, T>(pub(super) &'a Healer, pub(super) T);

impl<T: Task> Task for BetweenRepairs<'_, T> {
    const KIND: TaskKind = T::KIND;
    type Error = T::Error;

    fn step(&mut self) -> Result<Step, T::Error> {
        match self.0.is_repairing() {
            true => Ok(Step::Waiting),
            false => self.1.step(),
        }
    }

    fn amount(&self) -> Option<Amount> {
        self.1.amount()
    }
}

impl Moving {
    pub fn give_way(&mut self, log: &Log) {
        if let Some(shard) = self.in_hand.take() {
            log.abandon_move(shard.arrival);
        }
    }

    fn begin(&mut self, healer: &Healer) -> Step {
        let log = &healer.log;
        // This frees the room of the last shard that was moved.
        if self.amount.is_some() && log.membership.anchor.is_due() && log.is_writable() {
            drop(log.flush_if_due());
        }
        let situation = healer.situation();
        if !log.is_writable() || situation.has_repairs() {
            return Step::Idle;
        }
        let Some(next) = situation.next_move() else {
            if self.amount.take().is_some() {
                healer.ledger.save();
            }
            return Step::Idle;
        };
        self.amount.get_or_insert_default().left_bytes = situation.bytes_to_move();
        self.in_hand = ShardMove::begin(log, next);
        self.in_hand
            .as_ref()
            .map_or(Step::Waiting, |_| Step::Worked(0))
    }

    fn go_on(&mut self, healer: &Healer, mut shard: ShardMove) -> Step {
        let log = &healer.log;
        let Some(bytes) = shard.advance(log) else {
            log.abandon_move(shard.arrival);
            return Step::Waiting;
        };
        self.amount.get_or_insert_default().advance(bytes);
        healer.ledger.add_moved(bytes);
        if shard.copy.until < shard.len {
            self.in_hand = Some(shard);
        } else {
            log.finish_move(shard.arrival);
        }
        Step::Worked(bytes)
    }
}

impl ShardMove {
    fn begin(log: &Log, choice::Move { id, from, to }: choice::Move) -> Option<Self> {
        let segment = log.catalog.get(id)?;
        Some(Self {
            arrival: log.begin_move(segment.layout.shard_on(id, from)?, from, to)?,
            len: segment.len,
            copy: ShardCopy::default(),
        })
    }

    /// Copies a window, and seals the shard if that was the last. `None` if it cannot be moved so.
    fn advance(&mut self, log: &Log) -> Option<u64> {
        let Self { arrival, len, copy } = self;
        let shard = arrival.shard();
        let len = *len;
        let is_there = log
            .catalog
            .get(shard.segment)?
            .holders
            .contains(arrival.from);
        let source = log.nodes().member(arrival.from).filter(|_| is_there)?;
        let copied = copy.advance(log, shard, len, &source, &arrival.to);
        let copied = copied.and_then(|bytes| {
            if copy.until >= len && !copy.has_gaps {
                (arrival.to).ask(Lane::Write, move |node| node.seal(shard, len))?;
            }
            Ok(bytes)
        });
        let copied = copied.inspect_err(|error| log.nodes().write_failed(&arrival.to, error));
        copied.ok().filter(|_| !copy.has_gaps)
    }
}
