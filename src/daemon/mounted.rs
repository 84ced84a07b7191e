//! Requests about the mount itself, as opposed to its pool.

use serde::{Deserialize, Serialize};

use super::Service;
use crate::error::{Error, Result, fail};
use crate::fuse::{Mount, MountOptions};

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

impl Service {
    pub(super) fn handle_for_mount(&self, request: &MountRequest) -> Result<()> {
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
        let mut wanted = self.spec.settings.clone();
        wanted.set(key, value).map_err(Error::Message)?;
        if wanted != self.spec.settings {
            fail!("{key} cannot change while the pool is mounted; leave it out, or unmount first");
        }
        Ok(())
    }

    fn reconfigure(&self, words: &[String]) -> Result<()> {
        let mut options = MountOptions::default();
        if let Some(unknown) = words.iter().find(|word| !options.set(word)) {
            fail!("the mount does not know {unknown:?}; mount again with this version of mendfs");
        }
        self.pool.fs()?.reconfigure(options.fs())?;
        log::info!("remounted with {}", words.join(","));
        Ok(())
    }

    /// Has the kernel send us what programs have written through `mmap`.
    pub(super) fn write_back_mapped_pages(&self) -> Result<()> {
        let flushed = self.mount.get().map_or(Ok(()), Mount::flush_mapped_pages);
        flushed
            .or_else(|error| fail!("what was written through a mapping cannot be saved: {error}"))
    }

    /// Makes all that programs have written durable, also what the kernel has not sent yet.
    pub(super) fn sync(&self) -> Result<()> {
        let flushed = self.write_back_mapped_pages();
        self.pool.sync()?;
        flushed
    }

    /// For a mount whose connection has ended.
    pub(super) fn check_mapped_pages_sent(&self) -> Result<()> {
        let sent = self
            .mount
            .get()
            .map_or(Ok(()), Mount::check_mapped_pages_sent);
        sent.or_else(|error| fail!("what was written through a mapping may be lost: {error}"))
    }
}
