//! A FUSE filesystem that spreads files over Reed-Solomon nodes and heals itself.
//!
//! The library's public part is [`code`]: the Reed-Solomon codes and their repair plans. The
//! filesystem is used through the `mendfs` command.
//!
//! The modules are layers, and each calls only those below it. `docs/design.md` lists them, and
//! the order in which locks are taken.

mod cipher;
mod cli;
mod clock;
pub mod code;
mod content;
mod daemon;
mod error;
mod format;
mod fs;
mod fuse;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod heal;
mod layout;
mod log;
mod membership;
mod meta;
mod net;
mod node;
mod pool;
#[cfg(feature = "shelf")]
mod shelf;
mod signal;
#[cfg(test)]
mod sim;
mod simd;
mod task;
mod words;

#[doc(hidden)]
pub use cli::main;
#[cfg(feature = "search")]
#[doc(hidden)]
pub use code::search::search_collectors;
#[cfg(fuzzing)]
pub use fuzz::decode_anything;
#[cfg(feature = "shelf")]
#[doc(hidden)]
pub use shelf::measure_shelf;
