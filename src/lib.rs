//! A FUSE filesystem that spreads files over Reed-Solomon nodes and heals itself.

pub mod code;
mod simd;
