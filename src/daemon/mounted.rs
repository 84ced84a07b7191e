//! Requests about the mount itself, as opposed to its pool.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::Service;
use crate::error::{Error, Result, fail};
use crate::fs::Stale;
use crate::fuse::{Mount, MountOptions, View};
use crate::node::GRACE;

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
    pub(super) fn write_back_mapped_pages(&self) {
        let files = self.pool.fs().map(|fs| fs.mappable_files());
        let files = files.unwrap_or_default();
        let Some(mount) = self.mount.get().filter(|_| !files.is_empty()) else {
            return;
        };
        mount
            .views()
            .into_iter()
            .find(View::is_uncovered)
            .inspect(begin_writeback);
        // Before it drops a page, the kernel waits until that is written. `sync` does not.
        for ino in files {
            drop(mount.invalidate(Stale::Inode(ino)));
        }
    }
}

/// This sends many pages at a time. Another process must ask: were we to exit while waiting for our
/// own mount, we could never finish exiting.
fn begin_writeback(view: &View) {
    let mut sync = Command::new("sync");
    let Ok(mut sync) = sync
        .arg("-f")
        .arg(&view.point)
        .stderr(Stdio::null())
        .spawn()
    else {
        return;
    };
    let deadline = Instant::now() + GRACE;
    while matches!(sync.try_wait(), Ok(None)) && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(2));
    }
}
