//! What a crash left at the end of the log, until a new writer has put it right.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use super::lens::Lens;
use crate::format::Stripe;
use crate::layout::Position;

/// A stream may leave far more than this unsynced. The rest is read from the nodes. Tests make it
/// small, so that the simulation gets there.
const MAX_KEPT_BYTES: usize = if cfg!(test) { 256 << 10 } else { 64 << 20 };

#[derive(Default)]
pub(super) struct TornStripes(Mutex<State>);

#[derive(Default)]
struct State {
    /// Stripes that recovery kept, with their data as it is stored. They may be on so few nodes that the next fault is
    /// one too many.
    kept: BTreeMap<Position, (Stripe, Vec<u8>)>,
    kept_bytes: usize,
    has_loose_ends: bool,
}

impl TornStripes {
    pub fn keep_if_room(&self, stripe: Stripe, data: Vec<u8>) {
        let mut state = self.0.lock();
        if state.kept_bytes < MAX_KEPT_BYTES {
            state.kept_bytes += data.len();
            state.kept.insert(stripe.at, (stripe, data));
        }
    }

    pub fn has_room(&self) -> bool {
        self.0.lock().kept_bytes < MAX_KEPT_BYTES
    }

    /// Fills `out` from the stripe `at`, after its first `skip` bytes, if it was kept.
    pub fn copy(&self, lens: &Lens<'_>, at: Position, skip: usize, out: &mut [u8]) -> Option<()> {
        let state = self.0.lock();
        let (stripe, data) = state.kept.get(&at)?;
        lens.copy(stripe, skip, out, |slot| {
            data.chunks(stripe.width).nth(slot)
        })
    }

    /// Whether there are stripes beyond the last commit, which no anchor has disowned yet.
    pub fn has_loose_ends(&self) -> bool {
        self.0.lock().has_loose_ends
    }

    pub fn note_loose_ends(&self) {
        self.0.lock().has_loose_ends = true;
    }

    pub fn clear(&self) {
        *self.0.lock() = State::default();
    }
}
