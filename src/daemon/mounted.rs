//! Requests about the mount itself, as opposed to its pool.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use crate::error::{Error, Result, fail};
use crate::fs::Fs;
use crate::fuse::{Mount, MountOptions};
use crate::pool::Settings;

/// Each is answered with `Done` or `Failed`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum MountRequest {
    /// Fails once the kernel has let go, and the pool is about to be closed.
    CheckConnected,
    /// Fails unless these keys already have these values.
    CheckSettings(Vec<(String, String)>),
    /// The kernel's flags have been changed to these words. It does not tell us by itself.
    Remounted(Vec<String>),
}

pub(super) struct Mounted {
    pub fs: Arc<Fs>,
    pub settings: Settings,
    /// Empty until the pool has been mounted.
    pub mount: OnceLock<Mount>,
}

impl Mounted {
    pub fn handle(&self, request: &MountRequest) -> Result<()> {
        match request {
            MountRequest::CheckConnected if self.mount.get().is_some_and(Mount::is_connected) => {
                Ok(())
            }
            MountRequest::CheckConnected => fail!("the pool is not mounted"),
            MountRequest::CheckSettings(settings) => settings
                .iter()
                .try_for_each(|(key, value)| self.check_setting(key, value)),
            MountRequest::Remounted(words) => self.reconfigure(words),
        }
    }

    fn check_setting(&self, key: &str, value: &str) -> Result<()> {
        let mut wanted = self.settings.clone();
        wanted.set(key, value).map_err(Error::Message)?;
        if wanted != self.settings {
            fail!("{key} cannot change while the pool is mounted; leave it out, or unmount first");
        }
        Ok(())
    }

    fn reconfigure(&self, words: &[String]) -> Result<()> {
        let mut options = MountOptions::default();
        if let Some(unknown) = words.iter().find(|word| !options.set(word)) {
            fail!("the mount does not know {unknown:?}; mount again with this version of mendfs");
        }
        self.fs.reconfigure(options.fs())?;
        log::info!("remounted with {}", words.join(","));
        Ok(())
    }
}
