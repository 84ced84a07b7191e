//! Keeps to one writer at a time. Each writer takes an epoch that is later than all before it, and
//! one that learns of a later epoch is *fenced*: it never writes again.

use parking_lot::Mutex;

use crate::layout::Epoch;

#[derive(Default)]
pub(super) struct Epochs(Mutex<State>);

#[derive(Default)]
struct State {
    /// The highest that was promised before the pool was opened, or chosen since.
    highest: Epoch,
    /// The one that this process has chosen to write under.
    own: Option<Epoch>,
    fence: Option<FenceReason>,
}

/// Why a process writes no more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FenceReason {
    /// Another process has become the writer.
    TakenOver,
    /// Another process was writing while this one read the pool.
    Raced,
    /// The servers forgot this process before it became the writer, so another may have written.
    LostTrack,
    /// This process has closed the pool.
    Closed,
}

impl Epochs {
    pub fn highest(&self) -> Epoch {
        self.0.lock().highest
    }

    pub fn own(&self) -> Option<Epoch> {
        self.0.lock().own
    }

    /// Notes an epoch that was found on a node while the pool was being opened.
    pub fn observe(&self, epoch: Epoch) {
        let mut state = self.0.lock();
        assert!(state.own.is_none(), "M3");
        state.highest = state.highest.max(epoch);
    }

    /// Chooses one that nobody has had. Leaving out a `random` number of them makes two copies of one
    /// pool write different segments, so that neither can take the other's chunks for its own.
    pub fn choose_own(&self, random: u32) -> Epoch {
        let mut state = self.0.lock();
        let epoch = Epoch(state.highest.max(Epoch::FIRST_OF_FORMAT_2).0 + 1 + u64::from(random));
        assert!(epoch > state.highest, "M3");
        state.highest = epoch;
        state.own = Some(epoch);
        epoch
    }

    pub fn fenced_by(&self) -> Option<FenceReason> {
        self.0.lock().fence
    }

    /// Only the first reason counts.
    pub fn fence(&self, fence: FenceReason) {
        let mut state = self.0.lock();
        if state.fence.is_some() {
            return;
        }
        state.fence = Some(fence);
        drop(state);
        let reason = match fence {
            FenceReason::TakenOver => "another mount has taken over the pool",
            FenceReason::Raced => "another mount was writing while this one opened the pool",
            FenceReason::LostTrack => {
                "the servers lost track of this mount before it could write, so another may have"
            }
            FenceReason::Closed => return,
        };
        log::error!("{reason}; this one writes no more");
    }
}
