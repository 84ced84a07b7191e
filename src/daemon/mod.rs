//! A running mount: its threads, its control socket, and how it starts and stops.

mod control;
mod events;
mod http;
mod metrics;
mod mounted;
mod namespaces;
mod processes;
mod protocol;
mod replace;
mod resize;
mod scrub;
mod service;
mod spares;
mod systemd;
mod throttle;
mod workers;

use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Sender};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

pub(crate) use control::{Address, Client};
pub(crate) use mounted::MountRequest;
pub(crate) use processes::{has_ended, has_stuck_thread};
pub(crate) use protocol::{
    Activity, ReplaceReport, Reply, Request, ResizeReport, ScrubReport, Status,
};
pub(crate) use service::Service;
pub(crate) use workers::Workers;

use crate::error::{Error, Result};
use crate::fuse::{Mount, MountOptions, View};
use crate::node::GRACE;
use crate::pool::{Pool, PoolSpec};
use control::Handlers;
use mounted::Mounted;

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
    let mounted = Arc::new(Mounted {
        fs: service.pool.fs.clone(),
        settings: spec.settings.clone(),
        mount: OnceLock::new(),
    });
    let (sender, endings) = mpsc::channel();
    forward_signals(sender.clone())?;
    let handlers = Handlers {
        service: service.clone(),
        mounted: mounted.clone(),
    };
    let addresses = [Address::of_pool(&spec.path), Address::of_nodes(&nodes)];
    let server = control::Server::start(handlers, &addresses)?;
    let workers = Workers::for_mount(&service)?;

    let served = (|| {
        if let Some(address) = spec.settings.metrics_listen {
            metrics::start(&service, address)?;
        }
        let ended = move || drop(sender.send(Ending::Unmounted));
        let mount = Mount::new(mounted.fs.clone(), &spec.path, mount_point, options, ended)
            .map_err(Error::on("mount at", mount_point))?;
        let mount = mounted.mount.get_or_init(|| mount);
        let announced = announce(&spec.path, mount_point, ready);
        if announced.is_err() || matches!(endings.recv(), Ok(Ending::Signalled)) {
            write_back_mapped_pages(mount);
            mount.detach();
            drop(endings.recv_timeout(LET_GO_WITHIN));
        } else {
            // Views are left only if our threads failed while the kernel was still connected.
            mount.detach();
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

/// Has the kernel send us what programs have written through `mmap`. Another process must ask:
/// were we to exit while waiting for our own mount, we could never finish exiting.
fn write_back_mapped_pages(mount: &Mount) {
    let Some(view) = mount.views().into_iter().find(View::is_uncovered) else {
        return;
    };
    let Ok(mut sync) = Command::new("sync")
        .arg("-f")
        .arg(view.point)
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
