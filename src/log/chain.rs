//! In an encrypted pool, each commit names the one before, and a checkpoint the last that it covers.
//! So none can be dropped, repeated or moved unnoticed. Other pools store their records as they are.

use std::borrow::Cow;
use std::sync::Arc;

use super::{LogError, Result};
use crate::cipher::{Cipher, Purpose, SegmentKey};
use crate::format::{Geometry, Linked, encoding};
use crate::layout::{Position, SegmentId};

#[derive(Clone)]
pub(super) struct Chain {
    /// Without one, records pass through untouched.
    pub cipher: Option<Arc<Cipher>>,
    pub last: Position,
}

impl Chain {
    pub fn segment_key(&self, id: SegmentId, geometry: &Geometry) -> Option<SegmentKey> {
        Some(self.cipher.as_ref()?.segment_key(id, &geometry.chunks))
    }

    /// What to store of the commit that is made `at` this position.
    pub fn link_commit<'a>(&mut self, at: Position, record: &'a [u8]) -> Cow<'a, [u8]> {
        let stored = self.enclose(Purpose::Commit, at, record);
        if self.cipher.is_some() {
            self.last = at;
        }
        stored
    }

    /// What to store of a checkpoint that covers all commits so far.
    pub fn link_checkpoint(&self, record: &[u8]) -> Vec<u8> {
        self.enclose(Purpose::Checkpoint, self.last, record).into()
    }

    fn enclose<'a>(&self, purpose: Purpose, through: Position, record: &'a [u8]) -> Cow<'a, [u8]> {
        self.cipher.as_ref().map_or(record.into(), |cipher| {
            let linked = Linked {
                after: self.last,
                through,
                record: record.to_vec(),
            };
            cipher.enclose(purpose, &encoding::encode(&linked)).into()
        })
    }

    /// The record in what was `stored`, which must be a checkpoint to start from, or the next commit.
    pub fn follow(&mut self, purpose: Purpose, stored: Vec<u8>) -> Result<Vec<u8>> {
        let Some(cipher) = &self.cipher else {
            return Ok(stored);
        };
        let disclosed = cipher.disclose(purpose, &stored);
        let linked: Linked = encoding::decode(&disclosed.ok_or(LogError::Forged)?, "commit")?;
        if matches!(purpose, Purpose::Commit) && linked.after != self.last {
            return Err(LogError::BrokenChain);
        }
        self.last = linked.through;
        Ok(linked.record)
    }
}
