//! A running mount: its threads, its control socket, and how it starts and stops.

mod control;
mod events;
mod http;
mod metrics;
mod protocol;
mod replace;
mod service;
mod systemd;
mod workers;

use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub(crate) use control::{Address, Client};
pub(crate) use protocol::{Activity, ReplaceReport, Reply, Request, ScrubReport, Status};
pub(crate) use service::Service;
pub(crate) use workers::Workers;

use crate::error::{Error, Result};
use crate::fuse::{Mount, MountOptions};
use crate::node::GRACE;
use crate::pool::{Pool, PoolSpec};

/// Set for the process that `--daemon` starts.
pub(crate) const IS_DAEMON: &str = "MENDFS_IS_DAEMON";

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
        .store
        .roster
        .view()
        .into_iter()
        .map(|node| node.location.into())
        .collect();
    let service = Arc::new(Service::new(pool, spec, Some(mount_point)));
    let (sender, endings) = mpsc::channel();
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    let signalled = sender.clone();
    std::thread::spawn(move || {
        signals
            .forever()
            .next()
            .map(|_| signalled.send(Ending::Signalled))
    });
    let server = control::Server::start(
        service.clone(),
        &[Address::of_pool(&spec.path), Address::of_nodes(&nodes)],
    )?;
    let workers = Workers::for_mount(&service)?;

    let served = (|| {
        if let Some(address) = spec.settings.metrics_listen {
            metrics::start(&service, address)?;
        }
        let ended = move || drop(sender.send(Ending::Unmounted));
        let mut mount = Mount::new(
            service.pool.fs.clone(),
            &spec.path,
            mount_point,
            options,
            ended,
        )
        .map_err(Error::on("mount at", mount_point))?;
        log::info!(
            "mounted {} at {}",
            spec.path.display(),
            mount_point.display()
        );
        if let Err(error) = systemd::notify_ready() {
            log::warn!("cannot tell the service manager that the mount is ready: {error}");
        }
        let announced = ready();
        if announced.is_err() || matches!(endings.recv(), Ok(Ending::Signalled)) {
            write_back_mapped_pages(mount_point);
            mount.detach().map_err(Error::on("unmount", mount_point))?;
            // With files still open, the kernel never lets go. Their later writes are refused.
            drop(endings.recv_timeout(Duration::from_secs(1)));
        }
        announced
    })();

    server.stop_listening();
    let closed = workers.stop(|| {
        if served.is_ok() {
            log::info!("unmounted {}; everything is saved", mount_point.display());
        }
    });
    server.drain();
    closed
        .map_err(|error| Error::Message(format!("the latest changes are lost: {error}")))
        .and(served)
}

/// Has the kernel send us what programs have written through `mmap`. Another process must ask:
/// were we to exit while waiting for our own mount, we could never finish exiting.
fn write_back_mapped_pages(mount_point: &Path) {
    let Ok(mut sync) = Command::new("sync")
        .arg("-f")
        .arg(mount_point)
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
