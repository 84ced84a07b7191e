//! Chooses an instruction set at run time.

use std::fmt;
use std::sync::OnceLock;

use super::sweep::{Sweep, Tables};
use super::vector::Vector;
use super::{BitMatrix, portable};

/// An implementation of the inner loop. A value exists only if this processor can run it.
#[derive(Clone, Copy)]
pub(crate) struct Kernel {
    name: &'static str,
    prepare: fn(&[BitMatrix]) -> Box<dyn Sweep>,
}

impl Kernel {
    /// Every kernel that runs here, fastest first.
    pub(crate) fn supported() -> Vec<Self> {
        let kernels = [
            #[cfg(target_arch = "x86_64")]
            Self::detect::<super::x86::GfniAvx512>(),
            #[cfg(target_arch = "x86_64")]
            Self::detect::<super::x86::GfniAvx2>(),
            #[cfg(target_arch = "x86_64")]
            Self::detect::<super::x86::Avx2>(),
            #[cfg(target_arch = "aarch64")]
            Self::detect::<super::neon::Neon>(),
            Self::detect::<portable::Portable>(),
        ];
        kernels.into_iter().flatten().collect()
    }

    /// The kernel that `MENDFS_KERNEL` names, or else the fastest.
    pub(crate) fn selected() -> Self {
        static SELECTED: OnceLock<Kernel> = OnceLock::new();
        *SELECTED.get_or_init(|| {
            let forced = std::env::var_os("MENDFS_KERNEL").unwrap_or_default();
            Self::named_or_fastest(&forced.to_string_lossy())
        })
    }

    /// All kernels give the same bytes, so a bad name is no reason to keep a pool from mounting.
    pub(super) fn named_or_fastest(name: &str) -> Self {
        let supported = Self::supported();
        let named = supported.iter().find(|kernel| kernel.name == name);
        if named.is_none() && !name.is_empty() {
            log::warn!("ignoring MENDFS_KERNEL={name}: this processor runs one of {supported:?}");
        }
        *named.unwrap_or(&supported[0])
    }

    pub(super) fn prepare(self, matrices: &[BitMatrix]) -> Box<dyn Sweep> {
        (self.prepare)(matrices)
    }

    fn detect<V: Vector>() -> Option<Self> {
        V::is_supported().then_some(Self {
            name: V::NAME,
            prepare: |matrices| Box::new(Tables::<V>::new(matrices)),
        })
    }
}

impl fmt::Debug for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}
