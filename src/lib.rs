//! A FUSE filesystem that spreads files over Reed-Solomon nodes and heals itself.
//!
//! The library's public part is [`code`]: the Reed-Solomon codes and their repair plans. The
//! filesystem is used through the `mendfs` command.
//!
//! Each module calls only those listed after it: `cli`, `daemon`, `pool`, `fuse`, `fs`, `meta`,
//! `heal`, `store`, `net`, `node`, `code`, `simd`. All may use `clock`, `codec` and `signal`.

mod cli;
mod clock;
pub mod code;
mod codec;
mod daemon;
mod error;
mod fs;
mod fuse;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod heal;
mod meta;
mod net;
mod node;
mod pool;
mod signal;
#[cfg(test)]
mod sim;
mod simd;
mod store;

#[doc(hidden)]
pub use cli::main;
#[cfg(fuzzing)]
pub use fuzz::decode_anything;
