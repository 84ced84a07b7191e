//! Nodes on other hosts.
//!
//! A [`Client`] makes each address a [`Location`](crate::node::Location), and a [`Host`] answers
//! for one directory. Both are blocking code that knows only the messages of [`protocol`] and the
//! [`Wire`] that carries them, so a simulation can join them in memory. `grpc` is the real wire.

mod address;
mod client;
mod credentials;
mod grpc;
mod host;
pub(crate) mod protocol;
#[cfg(test)]
mod tests;
mod wire;

pub(crate) use address::Address;
pub(crate) use client::{Client, Leases};
pub(crate) use credentials::{Credentials, Role};
pub(crate) use grpc::{Network, Server};
pub(crate) use host::{Caller, Host};
pub(crate) use wire::{Dialer, Pending, Wire};

use std::io;

fn random() -> io::Result<u128> {
    let mut bytes = [0; 16];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Ok(u128::from_le_bytes(bytes))
}

/// Equal in all processes on one running kernel, whose device numbers can therefore be compared.
fn kernel_id() -> Option<u64> {
    let id = std::fs::read("/proc/sys/kernel/random/boot_id").ok()?;
    Some(twox_hash::XxHash3_64::oneshot(&id))
}
