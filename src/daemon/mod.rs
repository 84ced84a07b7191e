//! A running mount: its threads, its control socket, and how it starts and stops.

mod control;
mod events;
mod mounted;
mod namespaces;
mod processes;
mod protocol;
mod replace;
mod resize;
mod scrub;
mod service;
mod snapshots;
mod spares;
mod systemd;
mod throttle;
pub(crate) mod verdict;
mod web;
mod workers;

use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub(crate) use control::{Address, Client};
pub(crate) use mounted::MountRequest;
pub(crate) use processes::{has_ended, has_stuck_thread};
pub(crate) use protocol::{
    Activity, ReplaceReport, Reply, Request, ResizeReport, ScrubReport, SnapshotOrigin,
    SnapshotReport, SnapshotRequest, Status,
};
pub(crate) use service::Service;
pub(crate) use snapshots::list_snapshots;
pub(crate) use workers::Workers;

use crate::error::{Error, Result};
use crate::fuse::{Mount, MountOptions};
use crate::node::GRACE;
use crate::pool::{Pool, PoolSpec};

/// Set for the process that `--daemon` starts.
pub(crate) const IS_DAEMON: &str = "MENDFS_IS_DAEMON";

/// With files still open, the kernel never lets go of a detached mount. Their later writes are refused.
const LET_GO_WITHIN: Duration = Duration::from_secs(1);

enum Ending {
    Unmounted,
    Signalled,
}

/// Serves `pool` at `mount_point` until it is unmounted or told to stop, and then closes it.
pub(crate) fn run(
    pool: Pool,
    spec: &PoolSpec,
    mount_point: &Path,
    options: &MountOptions,
    ready: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let nodes: Vec<_> = pool
        .log
        .nodes()
        .view()
        .into_iter()
        .map(|node| node.location.into())
        .collect();
    let service = Arc::new(Service::new(pool, spec, Some(mount_point)));
    let (sender, endings) = mpsc::channel();
    forward_signals(sender.clone())?;
    let addresses = [Address::of_pool(&spec.path), Address::of_nodes(&nodes)];
    let server = control::Server::start(service.clone(), &addresses)?;
    let workers = Workers::for_mount(&service)?;

    let served = (|| {
        if let Some(address) = spec.settings.metrics_listen {
            web::start(&service, address)?;
        }
        let ended = move || drop(sender.send(Ending::Unmounted));
        let mount = Mount::new(
            service.pool.fs()?.clone(),
            &spec.path,
            mount_point,
            options,
            ended,
        )
        .map_err(Error::on("mount at", mount_point))?;
        let mount = service.mount.get_or_init(|| mount);
        let announced = announce(&spec.path, mount_point, ready);
        if announced.is_err() || matches!(endings.recv(), Ok(Ending::Signalled)) {
            let flushed = service.write_back_mapped_pages();
            mount.detach();
            drop(endings.recv_timeout(LET_GO_WITHIN));
            announced.and(flushed)
        } else {
            // Views are left only if our threads failed while the kernel was still connected.
            mount.detach();
            service.check_mapped_pages_sent()
        }
    })();

    server.stop_listening();
    let closed = workers.stop(|| {
        if served.is_ok() {
            log::info!("unmounted {}; everything is saved", mount_point.display());
        }
    });
    server.drain();
    // Its holder may be waiting for our own mount, and could never end if we exited now.
    drop(service.snapshotting.try_lock_for(GRACE));
    service.mount.get().inspect(|mount| mount.prepare_to_exit());
    closed
        .map_err(|error| Error::Message(format!("the latest changes are lost: {error}")))
        .and(served)
}

fn announce(pool: &Path, mount_point: &Path, ready: impl FnOnce() -> Result<()>) -> Result<()> {
    log::info!("mounted {} at {}", pool.display(), mount_point.display());
    if let Err(error) = systemd::notify_ready() {
        log::warn!("cannot tell the service manager that the mount is ready: {error}");
    }
    ready()
}

fn forward_signals(endings: Sender<Ending>) -> Result<()> {
    // Whoever started us with SIGHUP ignored, as `nohup` does, wants us to outlast the terminal.
    let hangup = Some(SIGHUP).filter(|signal| !is_ignored(*signal));
    let mut signals = Signals::new([SIGINT, SIGTERM].into_iter().chain(hangup))?;
    std::thread::Builder::new()
        .name("signals".into())
        .spawn(move || {
            signals
                .forever()
                .next()
                .map(|_| endings.send(Ending::Signalled))
        })?;
    Ok(())
}

fn is_ignored(signal: i32) -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let mask = mask.and_then(|mask| u128::from_str_radix(mask.trim(), 16).ok());
    mask.is_some_and(|mask| mask >> (signal - 1) & 1 == 1)
}
