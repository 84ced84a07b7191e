//! Space comes back, and a full pool is an ordinary state.

#[path = "../common/mod.rs"]
mod common;
mod full;
mod order;
mod reclaim;

const MIB: usize = 1 << 20;
