//! What `mendfs mount` does with a pool that is mounted already: new options, or another view.

use std::io::ErrorKind;
use std::path::Path;

use super::mount_words::Words;
use super::reach::Serving;
use super::target;
use crate::daemon::{MountRequest, Request};
use crate::error::{Error, Result, fail};
use crate::fuse::{MountOptions, View};

/// Changes the options that `words` name, and keeps the others.
pub(super) fn remount(point: &Path, words: &Words) -> Result<()> {
    let Some(view) = View::at(point) else {
        fail!(
            "no pool is mounted at {}; mount it without remount",
            point.display()
        );
    };
    let current = view.options();
    let wanted = words.options_over(current.clone());
    if let Some(option) = wanted.beyond_remount(&current) {
        fail!("a remount cannot add {option}; unmount, and mount again with it");
    }
    Serving::View(&view).tell(&MountRequest::CheckSettings(words.settings.clone()))?;

    // The kernel goes first, because it alone knows whether files are open for writing.
    match view.remount(&wanted) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => fail!(
            "{} has files that are open for writing, or deleted and still open; close them first",
            point.display()
        ),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            fail!("only root may remount; unmount, and mount again with the new options")
        }
        other => other.map_err(Error::on("remount", point))?,
    }
    inform_mount(&view, &wanted).or_else(|error| {
        view.remount(&current)
            .map_err(Error::on("restore the options of", point))?;
        fail!("the options stay as they were: {error}")
    })
}

fn inform_mount(view: &View, options: &MountOptions) -> Result<()> {
    if options.fs().read_only {
        // The mount would do this anyway, but only this request reports progress while it waits.
        Serving::View(view).tell(&Request::Sync)?;
    }
    let words = options.words().into_iter().map(String::from).collect();
    Serving::View(view).tell(&MountRequest::Remounted(words))
}

/// Shows the mount of `pool` at `point` too.
pub(super) fn add_view(pool: &Path, point: &Path, words: &Words) -> Result<()> {
    let name = target::mounted_name(pool)?;
    let is_source = |view: &View| {
        view.pool == name && view.shows_whole_pool() && view.is_uncovered() && !view.is_dead()
    };
    let Some(source) = View::all().into_iter().find(is_source) else {
        fail!(
            "{} is already mounted, but out of reach: detached and still in use, hidden, or in a container; end that mount first",
            pool.display()
        );
    };
    let options = words.options();
    if let Some(option) = options.beyond_view(&source.shared_options()) {
        fail!(
            "{} is already mounted at {} without {option}, which all its views must share; unmount it first, or ask for the same",
            pool.display(),
            source.point.display()
        );
    }
    Serving::View(&source).tell(&MountRequest::CheckSettings(words.settings.clone()))?;
    std::fs::create_dir_all(point).map_err(Error::on("create the mount point", point))?;
    match source.bind(point, &options) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => fail!(
            "{} is already mounted at {}, and only root may add a view; unmount it first, or use that mount",
            pool.display(),
            source.point.display()
        ),
        other => other.map_err(Error::on("mount at", point))?,
    }
    log::info!(
        "{} is a second view of {}",
        point.display(),
        source.point.display()
    );
    Ok(())
}
