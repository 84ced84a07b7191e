//! Why a pool cannot be found or written, in words that name the cause and the fix.

use crate::code::CodeError;
use crate::format::DecodeError;

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    #[error("none of the nodes holds a pool; check the paths, or create one with `mendfs init`")]
    NoPool,

    #[error(
        "the nodes belong to different pools in equal numbers; list the nodes of one pool only"
    )]
    MixedPools,

    #[error(
        "{location} is not empty, and init never touches existing data; choose an empty directory"
    )]
    Occupied { location: String },

    #[error("{location} cannot be used: {reason}")]
    Unusable { location: String, reason: String },

    #[error("{inner} is {relation} {outer}; give each node a directory of its own")]
    Overlap {
        inner: String,
        relation: &'static str,
        outer: String,
    },

    #[error("the pool has {nodes} nodes, but {listed} are listed; list all {nodes}, lost ones too")]
    NodeCount { nodes: usize, listed: usize },

    #[error("{data}+{parity} takes at least {} nodes, and there would be {nodes}; add nodes, or choose a narrower code", data + parity)]
    TooFewForCode {
        data: usize,
        parity: usize,
        nodes: usize,
    },

    #[error(
        "the pool is in use by another mendfs process; unmount it or wait for that command, or take its servers with `mendfs mount --takeover`"
    )]
    InUse,

    #[error(
        "another host was writing to the pool, and the nodes' filesystem does not pass on locks; unmount the pool there, and try again"
    )]
    Raced,

    #[error(
        "the pool is not encrypted, and yet a key was given; check that it is the right pool, or leave out the key"
    )]
    NotEncrypted,

    #[error(
        "some nodes say that the pool is encrypted and others that it is not; disconnect any node that you do not trust, and try again"
    )]
    EncryptionDisputed,

    #[error(transparent)]
    Format(#[from] DecodeError),

    #[error(transparent)]
    Code(#[from] CodeError),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum WriteError {
    #[error(
        "writing takes {needed} nodes, and only {writable} can be written; see `mendfs status`"
    )]
    NoQuorum { writable: usize, needed: usize },

    #[error("the pool is full; delete files, free space on its fullest drives, or add one")]
    NoSpace,

    #[error("another mount has written to the pool since this one began; unmount and mount again")]
    Fenced,

    #[error("the pool has been closed")]
    Closed,

    #[error("the pool was opened for reading only")]
    ReadOnly,
}
