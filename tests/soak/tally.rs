//! Counts what a run has done, so that it cannot pass by doing nothing.

use std::collections::BTreeMap;
use std::fmt::{self, Debug};

use parking_lot::Mutex;

#[derive(Default)]
pub struct Tally(Mutex<BTreeMap<String, u64>>);

impl Tally {
    pub fn count(&self, kind: impl Debug) {
        *self.0.lock().entry(format!("{kind:?}")).or_default() += 1;
    }

    /// Fails unless each of the `kinds` has been counted.
    pub fn require(&self, kinds: &[impl Debug]) {
        let counts = self.0.lock();
        for kind in kinds.iter().map(|kind| format!("{kind:?}")) {
            assert!(counts.contains_key(&kind), "{kind} never ran");
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = self.0.lock();
        (counts.iter()).try_for_each(|(kind, count)| writeln!(f, "{count:>9} {kind}"))
    }
}
