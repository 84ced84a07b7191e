//! What an encrypted pool stores besides ciphertext: its wrapped keys, and the links between commits.

use serde::{Deserialize, Serialize};

use crate::layout::Position;

pub(crate) const KEY_BYTES: usize = 32;
pub(crate) const SALT_BYTES: usize = 16;
pub(crate) const TAG_BYTES: usize = 16;
/// What follows the data in an encrypted chunk: a salt and a tag.
pub(crate) const FOOTER_BYTES: usize = SALT_BYTES + TAG_BYTES;
/// A wrong passphrase is tried on each.
pub(crate) const MAX_KEYS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Salt(pub [u8; SALT_BYTES]);

/// The cost of Argon2id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stretching {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

impl Stretching {
    /// It comes from a node, which could ask for anything.
    pub fn is_affordable(&self) -> bool {
        self.memory_kib <= 1 << 20 && self.passes <= 8 && self.lanes <= 64
    }
}

/// The master key, encrypted under one secret.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct WrappedKey {
    pub stretching: Stretching,
    pub salt: Salt,
    pub key: [u8; KEY_BYTES],
    pub tag: [u8; TAG_BYTES],
}

/// One of the keys that open a pool.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StoredKey {
    /// What the user calls it.
    pub id: u32,
    pub was_typed: bool,
    pub added_unix_seconds: u64,
    pub wrapped: WrappedKey,
}

/// What an envelope holds. A commit is known by the position of the log when it was made.
#[derive(Serialize, Deserialize)]
pub(crate) struct Linked {
    /// The commit that came before.
    pub after: Position,
    /// The last commit that this covers: itself, or for a checkpoint the same as `after`.
    pub through: Position,
    #[serde(with = "serde_bytes")]
    pub record: Vec<u8>,
}
