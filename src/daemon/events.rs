//! Runs the `on_event` command. Its facts are in the environment, and never in its text.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Pid, Signal};

use super::Service;
use super::protocol::{Moved, ScrubReport};
use crate::heal::{Health, NodeState, PoolState};
use crate::layout::{NodeIndex, NodeSet};

const CHECK_EVERY: Duration = Duration::from_millis(250);
const MAX_QUEUED: usize = 64;
const TIME_LIMIT: Duration = Duration::from_secs(60);

type Facts = Vec<(&'static str, String)>;

pub(super) enum Event<'a> {
    /// `previous` is `None` if the pool was unwell when it was mounted.
    Health {
        now: &'a Health,
        previous: Option<PoolState>,
    },
    Spare(&'a Moved),
    /// A scrub found damage.
    Scrub(&'a ScrubReport),
}

/// Events wait here, so that a slow command holds up nothing but later events.
pub(super) struct Queue {
    sender: SyncSender<Facts>,
    receiver: Mutex<Receiver<Facts>>,
}

impl Queue {
    pub fn new() -> Self {
        let (sender, receiver) = mpsc::sync_channel(MAX_QUEUED);
        Self {
            sender,
            receiver: Mutex::new(receiver),
        }
    }
}

impl Service {
    pub(super) fn announce(&self, event: Event<'_>) {
        let (Some(mount_point), Some(_)) = (&self.mount_point, &self.spec.settings.on_event) else {
            return;
        };
        let current = self.pool.health();
        let (name, health, previous, nodes, message) = match event {
            Event::Health { now, previous } => {
                let nodes = unwell(now);
                let which = if nodes.is_empty() {
                    String::new()
                } else {
                    format!("; not well: {nodes}")
                };
                (
                    "health",
                    now,
                    previous,
                    nodes,
                    format!("is {} and can lose {} more{which}", now.state, now.can_lose),
                )
            }
            Event::Spare(Moved { node, from, to, .. }) => (
                "spare",
                &current,
                Some(current.state),
                NodeSet::only(*node),
                format!("has moved node {node} from {from} to the spare {to}"),
            ),
            Event::Scrub(report) => {
                let counts = report.bad_chunks_by_node.iter().enumerate();
                let damaged = counts.filter(|(_, bad)| **bad > 0);
                let nodes = damaged.map(|(node, _)| NodeIndex::new(node)).collect();
                let message = format!(
                    "was scrubbed: {} bad chunks, {} files beyond repair",
                    report.bad_chunks,
                    report.damaged_files.len()
                );
                ("scrub", &current, Some(current.state), nodes, message)
            }
        };
        let pool = self.spec.path.display();
        let nodes = nodes.iter().map(|node| node.to_string());
        let facts = vec![
            ("MENDFS_EVENT", name.into()),
            ("MENDFS_POOL", pool.to_string()),
            ("MENDFS_MOUNT_POINT", mount_point.display().to_string()),
            ("MENDFS_STATE", health.state.to_string()),
            (
                "MENDFS_PREVIOUS_STATE",
                previous.map(|state| state.to_string()).unwrap_or_default(),
            ),
            ("MENDFS_CAN_LOSE", health.can_lose.to_string()),
            ("MENDFS_BYTES_TO_HEAL", health.bytes_to_heal.to_string()),
            ("MENDFS_NODES", nodes.collect::<Vec<_>>().join(" ")),
            ("MENDFS_MESSAGE", format!("{pool} {message}")),
        ];
        if self.events.sender.try_send(facts).is_err() {
            log::warn!(
                "on_event is {MAX_QUEUED} events behind, and misses this one: {pool} {message}"
            );
        }
    }
}

fn unwell(health: &Health) -> NodeSet {
    let unwell = health
        .nodes
        .iter()
        .filter(|node| node.state != NodeState::Healthy);
    unwell.map(|node| node.index).collect()
}

/// Runs for as long as the mount does.
pub(super) fn notice_changes(service: &Service) {
    let mut last = (
        None,
        service.pool.log.newest_geometry().parity(),
        NodeSet::EMPTY,
    );
    while service.spec.settings.on_event.is_some() && !service.stopping.wait(CHECK_EVERY) {
        let now = service.pool.health();
        let (previous, can_lose, nodes) =
            std::mem::replace(&mut last, (Some(now.state), now.can_lose, unwell(&now)));
        if (previous.or(Some(PoolState::Healthy)), can_lose, nodes) != last {
            service.announce(Event::Health {
                now: &now,
                previous,
            });
        }
    }
}

/// Runs for as long as the mount does, and then for the events that are left.
pub(super) fn run_commands(service: &Service) {
    let Some(command) = &service.spec.settings.on_event else {
        return;
    };
    let receiver = service.events.receiver.lock();
    loop {
        match receiver.recv_timeout(CHECK_EVERY) {
            Ok(facts) => run(service, command, facts)
                .unwrap_or_else(|error| log::warn!("on_event failed: {error}")),
            Err(_) if service.stopping.is_raised() => return,
            Err(_) => {}
        }
    }
}

fn run(service: &Service, command: &str, facts: Facts) -> io::Result<()> {
    let mut child = Command::new("/bin/sh")
        .args(["-c", command])
        .envs(facts)
        .env_remove(super::IS_DAEMON)
        .env_remove(super::systemd::NOTIFY_SOCKET)
        .current_dir(service.spec.directory())
        .stdin(Stdio::null())
        .process_group(0)
        .spawn()?;
    let deadline = Instant::now() + TIME_LIMIT;
    while Instant::now() < deadline {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(io::Error::other(status.to_string())),
            None => std::thread::sleep(Duration::from_millis(20)),
        }
    }
    rustix::process::kill_process_group(Pid::from_child(&child), Signal::KILL)?;
    // One that is stuck on a hung drive does not die at once.
    std::thread::Builder::new().spawn(move || child.wait())?;
    Err(io::Error::other(format!(
        "it was killed after {} s",
        TIME_LIMIT.as_secs()
    )))
}
