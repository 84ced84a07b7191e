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
    fenced: bool,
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

    /// Chooses `preferred`, or the first later epoch that nobody has had.
    pub fn choose_own(&self, preferred: Epoch) -> Epoch {
        let mut state = self.0.lock();
        let epoch = preferred.max(Epoch(state.highest.0 + 1));
        state.highest = epoch;
        state.own = Some(epoch);
        epoch
    }

    pub fn is_fenced(&self) -> bool {
        self.0.lock().fenced
    }

    pub fn fence(&self, reason: &str) {
        if !self.is_fenced() {
            log::error!("{reason}; this one writes no more");
        }
        self.resign();
    }

    /// Writes no more, of this process's own accord.
    pub fn resign(&self) {
        self.0.lock().fenced = true;
    }
}
