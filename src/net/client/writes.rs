//! Keeps several writes on the wire, so that throughput does not hang on the round trip.

use std::collections::{BTreeMap, VecDeque};
use std::io;

use super::session::Session;
use crate::layout::{ShardId, ShardOffset};
use crate::net::Pending;
use crate::net::protocol::{Call, Change};

/// Writes that lie end to end are gathered up to this, since much of a request's cost is fixed.
const REQUEST_BYTES: usize = 512 << 10;
/// More would fill a slow link's queues, and make the node's other calls look hung.
const MAX_BYTES_IN_FLIGHT: usize = 1 << 20;
const MAX_WRITES_IN_FLIGHT: usize = 16;

#[derive(Default)]
pub(super) struct Writes {
    gathering: Option<(ShardId, ShardOffset, Vec<u8>)>,
    in_flight: VecDeque<(ShardId, usize, Pending)>,
    /// The first failure in each shard. It fails every later write and sync of that shard, since
    /// whoever hears of it first may not be the one who wrote.
    failures: BTreeMap<ShardId, io::Error>,
}

impl Writes {
    pub fn start(
        &mut self,
        session: &Session,
        shard: ShardId,
        at: ShardOffset,
        bytes: &[u8],
    ) -> io::Result<()> {
        let continues = self
            .gathering
            .as_ref()
            .is_some_and(|(of, start, gathered)| {
                (*of, start.plus(gathered.len())) == (shard, at)
                    && gathered.len() + bytes.len() <= REQUEST_BYTES
            });
        if !continues {
            self.send(session);
        }
        if self.failures.contains_key(&shard) {
            return self.finish(session, shard);
        }
        let begin = || (shard, at, Vec::with_capacity(REQUEST_BYTES));
        self.gathering
            .get_or_insert_with(begin)
            .2
            .extend_from_slice(bytes);
        Ok(())
    }

    /// Waits for the writes to a shard, and fails if any has.
    pub fn finish(&mut self, session: &Session, shard: ShardId) -> io::Result<()> {
        self.send(session);
        while self.in_flight.iter().any(|(written, ..)| *written == shard) {
            self.finish_oldest(session);
        }
        let copy = |error: &io::Error| Err(io::Error::new(error.kind(), error.to_string()));
        self.failures.get(&shard).map_or(Ok(()), copy)
    }

    /// Waits for every write. False if any has ever failed.
    pub fn finish_all(&mut self, session: &Session) -> bool {
        self.send(session);
        while !self.in_flight.is_empty() {
            self.finish_oldest(session);
        }
        self.failures.is_empty()
    }

    fn send(&mut self, session: &Session) {
        let Some((shard, at, bytes)) = self.gathering.take() else {
            return;
        };
        while self.oldest_is_done() || self.is_full() {
            self.finish_oldest(session);
        }
        let len = bytes.len();
        let call = Call::Change(Change::Write(shard.segment.at(at)));
        match session.start_change(Some(shard.column), call, bytes.into()) {
            Ok(pending) => self.in_flight.push_back((shard, len, pending)),
            Err(error) => drop(self.failures.entry(shard).or_insert(error)),
        }
    }

    fn oldest_is_done(&mut self) -> bool {
        self.in_flight
            .front_mut()
            .is_some_and(|(.., pending)| pending.is_ready())
    }

    fn is_full(&self) -> bool {
        let bytes: usize = self.in_flight.iter().map(|(_, len, _)| len).sum();
        bytes >= MAX_BYTES_IN_FLIGHT || self.in_flight.len() >= MAX_WRITES_IN_FLIGHT
    }

    fn finish_oldest(&mut self, session: &Session) {
        if let Some((shard, _, pending)) = self.in_flight.pop_front()
            && let Err(error) = session.finish_change(pending)
        {
            self.failures.entry(shard).or_insert(error);
        }
    }
}
