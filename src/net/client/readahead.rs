//! Fetches what the log says that it will read, in large blocks and before it is asked for.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::session::Session;
use crate::clock::Clock;
use crate::layout::{ShardId, ShardOffset};
use crate::net::Pending;
use crate::net::protocol::Call;
use crate::node::Span;

const BLOCK_BYTES: u64 = 512 << 10;
/// Replies share the link, so with more the block that is needed next would come no sooner than
/// the last.
const BLOCKS_IN_FLIGHT: usize = 2;
/// What all of a pool's data nodes together may hold.
const POOL_BYTES: u64 = 96 << 20;
const MAX_BLOCKS: usize = 256;
/// Blocks that are kept after being read to their end, since the kernel's reads overtake each other.
const BLOCKS_BEHIND: usize = 2;
/// After this long, a block that nobody has read may make way.
const ABANDONED_AFTER: Duration = Duration::from_secs(3);

/// Whether to wait for bytes that are on their way.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wait {
    Yes,
    No,
}

pub(super) struct Readahead {
    session: Arc<Session>,
    clock: Arc<dyn Clock>,
    /// Oldest first.
    blocks: Mutex<VecDeque<Entry>>,
}

struct Entry {
    block: Arc<Block>,
    wanted_at: Duration,
    read_to_end: bool,
    arrived: bool,
}

struct Block {
    shard: ShardId,
    range: Range<u64>,
    /// Locked by whoever waits for it.
    state: Mutex<State>,
}

enum State {
    Wanted,
    Asked(Box<Pending>),
    /// Short or empty if the shard is, or the read failed. The log then asks for itself.
    Arrived(Bytes),
}

impl Readahead {
    pub fn new(session: Arc<Session>, clock: Arc<dyn Clock>) -> Self {
        Self {
            session,
            clock,
            blocks: Mutex::default(),
        }
    }

    pub fn want(&self, shard: ShardId, range: Range<u64>) {
        let now = self.clock.uptime();
        let mut blocks = self.blocks.lock();
        let mut start = range.start;
        let end = range.end.min(u32::MAX.into());
        while start < end {
            if let Some(entry) = blocks.iter().find(|entry| entry.block.holds(shard, start)) {
                start = entry.block.range.end;
                continue;
            }
            if !self.make_room(&mut blocks, now) {
                break;
            }
            let range = start..end.min(start + BLOCK_BYTES);
            start = range.end;
            let block = Arc::new(Block {
                shard,
                range,
                state: Mutex::new(State::Wanted),
            });
            blocks.push_back(Entry {
                block,
                wanted_at: now,
                read_to_end: false,
                arrived: false,
            });
        }
        self.ask_for_more(&mut blocks);
    }

    /// All of the bytes or none.
    pub fn read(&self, span: Span, wait: Wait) -> Option<Vec<u8>> {
        let range = span.start.bytes()..span.start.bytes() + span.len as u64;
        let covering = self.covering(span.shard, &range)?;
        let mut bytes = Vec::with_capacity(span.len);
        for block in covering {
            let mut state = if wait == Wait::Yes {
                block.state.lock()
            } else {
                block.state.try_lock()?
            };
            let held = block.bytes(&mut state, &self.session, wait)?;
            let start = range.start + bytes.len() as u64 - block.range.start;
            let end = range.end.min(block.range.end) - block.range.start;
            bytes.extend_from_slice(held.get(start as usize..end as usize)?);
        }
        Some(bytes)
    }

    /// Call it once a shard has changed.
    pub fn forget(&self, shard: ShardId) {
        self.blocks
            .lock()
            .retain(|entry| entry.block.shard != shard);
    }

    fn covering(&self, shard: ShardId, range: &Range<u64>) -> Option<Vec<Arc<Block>>> {
        let mut blocks = self.blocks.lock();
        self.ask_for_more(&mut blocks);
        let mut covering = Vec::new();
        let mut at = range.start;
        while at < range.end {
            let entry = blocks
                .iter_mut()
                .find(|entry| entry.block.holds(shard, at))?;
            at = entry.block.range.end;
            entry.read_to_end |= at <= range.end;
            covering.push(entry.block.clone());
        }
        while blocks.iter().filter(|entry| entry.read_to_end).count() > BLOCKS_BEHIND {
            let oldest = blocks.iter().position(|entry| entry.read_to_end)?;
            blocks.remove(oldest);
        }
        Some(covering)
    }

    fn make_room(&self, blocks: &mut VecDeque<Entry>, now: Duration) -> bool {
        let budget = POOL_BYTES / self.session.data as u64;
        let held = |blocks: &VecDeque<Entry>| -> u64 {
            blocks
                .iter()
                .map(|entry| entry.block.range.end - entry.block.range.start)
                .sum()
        };
        while held(blocks) >= budget || blocks.len() >= MAX_BLOCKS {
            let is_spent =
                |entry: &Entry| entry.read_to_end || now >= entry.wanted_at + ABANDONED_AFTER;
            let Some(spent) = blocks.iter().position(is_spent) else {
                return false;
            };
            blocks.remove(spent);
        }
        true
    }

    fn ask_for_more(&self, blocks: &mut VecDeque<Entry>) {
        let mut in_flight = 0;
        for entry in blocks.iter_mut().filter(|entry| !entry.arrived) {
            if let Some(mut state) = entry.block.state.try_lock() {
                entry.arrived = entry
                    .block
                    .bytes(&mut state, &self.session, Wait::No)
                    .is_some();
            }
            in_flight += usize::from(!entry.arrived);
            if in_flight == BLOCKS_IN_FLIGHT {
                return;
            }
        }
    }
}

impl Block {
    fn holds(&self, shard: ShardId, offset: u64) -> bool {
        self.shard == shard && self.range.contains(&offset)
    }

    /// Asks for the bytes if nobody has yet, and returns them if they are here or it may `wait`.
    fn bytes<'s>(&self, state: &'s mut State, session: &Session, wait: Wait) -> Option<&'s Bytes> {
        let arrive = |mut pending: Pending| {
            if wait == Wait::No && !pending.is_ready() {
                return State::Asked(Box::new(pending));
            }
            let answer = pending.wait().and_then(|answer| answer.open());
            State::Arrived(answer.map(|(_, bytes)| bytes).unwrap_or_default())
        };
        *state = match std::mem::replace(state, State::Wanted) {
            State::Wanted => {
                let from = self.shard.segment.at(ShardOffset(self.range.start as u32));
                let len = (self.range.end - self.range.start) as u32;
                let call = Call::Read { from, len };
                arrive(session.start(Some(self.shard.column), call, Bytes::new()))
            }
            State::Asked(pending) => arrive(*pending),
            arrived => arrived,
        };
        if let State::Arrived(bytes) = state {
            Some(bytes)
        } else {
            None
        }
    }
}
